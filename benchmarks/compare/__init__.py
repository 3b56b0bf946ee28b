"""Time and peak memory beside those of an earlier commit."""
