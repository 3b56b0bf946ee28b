"""Branch and bound, by this package's own tree or by that of HiGHS."""
