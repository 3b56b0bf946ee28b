"""What a support or a node allows: the limits, one kind of change, and one propagator."""
