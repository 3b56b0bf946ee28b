"""What kind of point this is: multipliers, witnesses, regularity, second order."""
