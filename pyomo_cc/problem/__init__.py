"""The numeric problem: values, derivatives, limits, presolve and scaling."""
