"""The objective and the constraints as matrices and a tape, with their derivatives."""
