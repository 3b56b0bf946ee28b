"""The independent judges of answers and claims, which the tests and the benchmarks share."""
