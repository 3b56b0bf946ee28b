"""Benchmarks of cc_salm and its peers. Run `python -m benchmarks --help`."""
