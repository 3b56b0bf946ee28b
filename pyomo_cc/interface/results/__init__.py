"""A solution in the user's terms."""
