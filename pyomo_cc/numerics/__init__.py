"""Basic tools that know no model: matrices, tolerances, the clock, work counts and native code."""
