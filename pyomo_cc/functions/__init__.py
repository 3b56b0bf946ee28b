"""The objective and the constraints as matrices and tapes, with their values and derivatives."""
