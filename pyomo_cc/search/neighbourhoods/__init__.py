"""The moves of the local search, and the estimates that rank them."""
