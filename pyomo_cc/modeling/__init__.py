"""The component and its transformations: Pyomo, no numerics."""
