"""Sums as a user writes them from arrays."""


def dot(numbers, terms):
    return sum(float(a) * term for a, term in zip(numbers, terms, strict=True) if a)
