"""Small convex models from many fields, beside CPLEX and SCIP on `cc.bigm`."""
