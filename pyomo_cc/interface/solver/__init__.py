"""The solver cc_salm: its two interfaces, its options and its log."""
