"""The other solvers, each with the formulation that suits it."""
