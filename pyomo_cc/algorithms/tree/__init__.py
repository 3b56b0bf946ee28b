"""Branch and bound, by our own tree or by that of HiGHS."""
