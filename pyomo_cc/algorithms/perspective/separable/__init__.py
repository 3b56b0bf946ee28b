"""The separable terms that are split off a function, to take their perspective."""
