"""A convex quadratic objective as a least-squares fit on its counted variables. ::

    min over the uncounted variables of f(x)  =  |R b - y|^2 + rest

Before the uncounted variables are projected out, every column of ``R`` has length one.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Mask, Vector, dense
from pyomo_cc.numerics.tolerances import ERROR, ROUNDING


class Factor(NamedTuple):
    columns: Vector
    target: Vector
    rest: float
    size: float
    """The length of ``y`` before the projection."""
    noise: float
    """Bounds the rounding of ``R``."""
    gram_noise: float
    """And that of ``R'R``, if the factor was made from it."""
    rank_cut: float
    """A singular value below this is rounding."""

    def certain(self, squares: Vector, least: Vector | float) -> Vector:
        """A bound on a fit with this sum of squares and this least singular value."""
        reach = self.size * (1 + 1 / least)  # of the coefficients
        residual = np.maximum(np.sqrt(np.maximum(squares, 0.0)) - self.noise * reach, 0.0)
        return residual**2 - self.gram_noise * reach**2 + self.rest - ERROR * abs(self.rest)


def factored(functions: Functions, linear: Vector, counted: Mask) -> Factor | None:
    """With ``linear`` for the objective's own linear part. None if it has no least value."""
    _, left, right, weight = functions.products
    forms, constant = np.c_[dense(functions.forms), functions.offsets], functions.constants[0]
    if (left == right).all() and (weight >= 0).all() and not linear.any():
        whole = np.asarray(np.linalg.qr(forms[left] * np.sqrt(weight)[:, None], mode="r"))
        columns, target = whole[:, :-1], -whole[:, -1]
        columns /= _or_one(np.linalg.norm(columns, axis=0))
        noise = ERROR * np.sqrt(len(linear))
        size, cut = float(np.linalg.norm(target)), noise * ROUNDING / ERROR
        return _projected(Factor(columns, target, constant, size, noise, 0.0, cut), counted)
    gram = (forms[left].T * weight) @ forms[right]
    found = _from_gram((gram + gram.T) / 2, linear, constant)
    return found and _projected(found, counted)


def _from_gram(gram: Vector, linear: Vector, constant: float) -> Factor | None:
    """Its last row and column belong to the constant one."""
    lengths = _or_one(np.sqrt(np.abs(gram.diagonal()[:-1])))
    values, vectors = np.linalg.eigh(gram[:-1, :-1] / lengths / lengths[:, None])
    slopes = -(gram[-1, :-1] + linear / 2) / lengths @ vectors
    noise = ERROR * max(values[-1], 1.0) + max(-values[0], 0.0)
    kept = values > (cut := noise * ROUNDING / ERROR)
    terms = np.linalg.norm(slopes) + values[-1] * np.linalg.norm(slopes[kept] / values[kept])
    if np.abs(slopes[~kept]).max(initial=0.0) > ROUNDING * terms:
        return None
    roots = np.sqrt(values[kept])
    target = slopes[kept] / roots
    rest, size = constant + gram[-1, -1] - target @ target, float(np.linalg.norm(target))
    return Factor((vectors[:, kept] * roots).T, target, rest, size, ERROR, noise, np.sqrt(cut))


def _projected(factor: Factor, counted: Mask) -> Factor:
    basis, values, _ = np.linalg.svd(factor.columns[:, ~counted])
    rank = int((values > factor.rank_cut).sum())
    others, least = basis[:, rank:].T, min(values[:rank].min(initial=1.0), 1.0)
    return factor._replace(
        columns=others @ factor.columns[:, counted],
        target=others @ factor.target,
        noise=factor.noise / least,
        gram_noise=factor.gram_noise / least**2,
    )


def _or_one(lengths: Vector) -> Vector:
    return np.where(lengths > 0, lengths, 1.0)
