"""The tables, plots and targets that are made from records."""
