"""solve_path, and what it returns."""
