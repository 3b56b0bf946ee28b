"""Large, sparse and nonlinear models with few decisions, timed against one plain Ipopt solve."""
