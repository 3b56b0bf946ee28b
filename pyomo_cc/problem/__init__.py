"""The numeric problem and what can be said of it: feasibility, convexity, ranges and supports."""
