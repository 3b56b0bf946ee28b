"""The search for a better support: descent, perturbation, repair and multistart."""
