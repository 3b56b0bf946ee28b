"""The search from many starts: their kinds, their budgets, and when to stop."""
