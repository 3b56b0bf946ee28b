"""What users call: the solver, classify and solve_path."""
