"""The best point on a support: problem (2), its prices and its polish."""
