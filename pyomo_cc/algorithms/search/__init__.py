"""Local search over supports: rounding, descent, perturbation, repair and enumeration."""
