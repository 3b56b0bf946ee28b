"""Reads an objective as a weighted sum of losses of affine forms whose conjugates are known. ::

    f(x) = c'x + constant + sum w[i] phi(z[i]),    z = A x + offsets

Each family gives the curvature of ``phi`` as a function of its slope ``u``. Its arrays have a row
per point.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.summands import Summand, flattened, summands_of
from pyomo_cc.numerics.matrices import Vector, dense


class Loss:
    """``exp(z)``, as in Poisson regression. The other families override what differs."""

    def __init__(self, weights: Vector) -> None:
        self.weights = weights

    def at(self, z: Vector) -> tuple[Vector, Vector]:
        """The weighted sum, and the slopes."""
        u = np.exp(z)
        return u @ self.weights, u

    def curvature(self, u: Vector) -> Vector:
        return u

    def centred(self, forms: Vector, u: Vector) -> Vector:
        """Forms ``B`` that make the Hessian ``B' diag(w * curvature) B``."""
        return forms

    def clipped(self, u: Vector) -> Vector:
        """To the slopes that ``phi`` has, or nears."""
        return np.maximum(u, 0.0)

    def conjugate(self, u: Vector) -> Vector:
        return (xlogy(u, u) - u) @ self.weights


class Softplus(Loss):
    """``log(1 + exp(z))``."""

    def at(self, z: Vector) -> tuple[Vector, Vector]:
        small = np.exp(-np.abs(z))
        values = np.log1p(small) + np.maximum(z, 0.0)
        return values @ self.weights, np.where(z > 0, 1.0, small) / (1 + small)

    def curvature(self, u: Vector) -> Vector:
        return u * (1 - u)

    def clipped(self, u: Vector) -> Vector:
        return np.clip(u, 0.0, 1.0)

    def conjugate(self, u: Vector) -> Vector:
        tiny = np.finfo(float).tiny
        return (u * np.log(u + tiny) + (1 - u) * np.log(1 - u + tiny)) @ self.weights


class Huber(Loss):
    """``z^2 / 2`` between two points, and its tangents beyond. Without them it is a square."""

    def __init__(self, weights: Vector, lower: Vector, upper: Vector) -> None:
        self.weights, self._lower, self._upper = weights, lower, upper

    def at(self, z: Vector) -> tuple[Vector, Vector]:
        u = self.clipped(z)
        return (u * (z - u / 2)) @ self.weights, u

    def curvature(self, u: Vector) -> Vector:
        return ((u > self._lower) & (u < self._upper)).astype(float)

    def clipped(self, u: Vector) -> Vector:
        return np.clip(u, self._lower, self._upper)

    def conjugate(self, u: Vector) -> Vector:
        return (u * u) @ self.weights / 2


class LogSumExp(Loss):
    """``log(sum exp(z[k]))`` over the classes. The forms come class by class."""

    def __init__(self, weights: Vector, classes: int) -> None:
        self.weights, self._classes = weights, classes

    def _by_class(self, array: Vector) -> Vector:
        return array.reshape(*array.shape[:-1], self._classes, len(self.weights) // self._classes)

    def at(self, z: Vector) -> tuple[Vector, Vector]:
        top = (scores := self._by_class(z)).max(axis=1, keepdims=True)
        total = (powers := np.exp(scores - top)).sum(axis=1, keepdims=True)
        values = (top + np.log(total))[:, 0] @ self._by_class(self.weights)[0]
        return values, (powers / total).reshape(z.shape)

    def centred(self, forms: Vector, u: Vector) -> Vector:
        by_class = self._by_class(forms)
        means = np.einsum("njki,nki->nji", by_class, self._by_class(u))
        return (by_class - means[:, :, None]).reshape(forms.shape)

    def clipped(self, u: Vector) -> Vector:
        shares = self._by_class(np.maximum(u, 0.0))
        return (shares / shares.sum(axis=1, keepdims=True)).reshape(u.shape)

    def conjugate(self, u: Vector) -> Vector:
        return xlogy(u, u) @ self.weights


class Losses(NamedTuple):
    families: list[tuple[Loss, slice]]
    forms: Vector
    """With the offsets as a last column."""
    linear: Vector
    """With the constant last."""


class _Term(NamedTuple):
    """A loss of ``slope * z[form] + shift``."""

    form: int
    slope: float
    shift: float
    weight: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf


class _UnsuitedError(Exception):
    pass


def read_losses(functions: Functions, linear: Vector) -> Losses | None:
    """With ``linear`` for the objective's own linear part. None if a term is of no family."""
    _, left, right, weight = functions.products
    if len(functions.constants) > 1 or (left != right).any():
        return None
    reader = _Reader(functions)
    reader.terms["huber"] += [_Term(k, 1.0, 0.0, 2 * w) for k, w in zip(left, weight, strict=True)]
    try:
        for summand in summands_of(functions):
            parts, constant = flattened(functions, summand)
            reader.constant += constant
            for part in parts:
                reader.add(part)
    except _UnsuitedError:
        return None
    forms = np.c_[dense(functions.forms), functions.offsets]
    families, blocks, first = [], [], 0
    for name, terms in ((name, terms) for name, terms in reader.terms.items() if terms):
        table = np.array(terms)
        if isinstance(name, int):
            table = table.reshape(-1, name, table.shape[1]).swapaxes(0, 1).reshape(table.shape)
        places, slopes, shifts, weights, *ends = table.T.copy()
        if (weights < 0).any():
            return None
        blocks.append(forms[places.astype(int)] * slopes[:, None])
        blocks[-1][:, -1] += shifts
        families.append((_family(name, weights, ends), slice(first, first := first + len(terms))))
    total = np.r_[linear, functions.constants[0] + reader.constant] + reader.slopes @ forms
    return Losses(families, np.vstack(blocks), total) if blocks else None


def _family(name: str | int, weights: Vector, ends: list[Vector]) -> Loss:
    if isinstance(name, int):
        return LogSumExp(weights, name)
    return Huber(weights, *ends) if name == "huber" else {"exp": Loss}.get(name, Softplus)(weights)


class _Reader:
    def __init__(self, functions: Functions) -> None:
        self._functions, self.constant, self.slopes = functions, 0.0, 0 * functions.offsets
        self.terms: dict[str | int, list[_Term]] = defaultdict(list)
        """By the family's name or, for the logarithm of a sum, by the number of classes."""

    def add(self, summand: Summand) -> None:
        (name, _, data), weight = summand.operation(self._functions), summand.weight
        if (form := summand.source(self._functions)) is not None:
            self.slopes[form] += weight
        elif name in ("exp", "softplus"):
            self.terms[name].append(self._argument(summand)._replace(weight=weight))
        elif name in ("power", "abs_power") and data[0] == 2:
            self.terms["huber"].append(self._argument(summand)._replace(weight=2 * weight))
        elif name == "pieces":
            self._add_pieces(self._argument(summand), weight, *data)
        elif name == "log":
            parts, constant = self._operand(summand)
            if constant < 0 or any(
                part.weight < 0 or part.operation(self._functions).operation != "exp"
                for part in parts
            ):
                raise _UnsuitedError
            classes = [(self._argument(part), part.weight) for part in parts]
            classes += [(_Term(0, 0.0, 0.0), constant)] * (constant > 0)
            self.terms[len(classes)] += [
                term._replace(shift=term.shift + np.log(factor), weight=weight)
                for term, factor in classes
            ]
        else:
            raise _UnsuitedError

    def _operand(self, summand: Summand) -> tuple[list[Summand], float]:
        step = summand.operation(self._functions).operands[0]
        return flattened(self._functions, Summand(0, summand.stage, step, 1.0))

    def _argument(self, summand: Summand) -> _Term:
        parts, shift = self._operand(summand)
        if len(parts) != 1 or (form := parts[0].source(self._functions)) is None:
            raise _UnsuitedError
        return _Term(form, parts[0].weight, shift)

    def _add_pieces(self, t: _Term, weight: float, breaks: Any, pieces: Any) -> None:
        """One parabola, which goes on as straight lines."""
        curved = [k for k, piece in enumerate(pieces) if piece[2]]
        if len(curved) != 1 or len(pieces[at := curved[0]][2]) != 1:
            raise _UnsuitedError
        constant, slope, ((factor, name, a, b, data),) = pieces[at]
        if name not in ("power", "abs_power") or data[0] != 2:
            raise _UnsuitedError
        self.constant += weight * (constant + slope * t.shift)
        self.slopes[t.form] += weight * slope * t.slope
        ends = sorted(a * end + b for end in (-np.inf, *breaks, np.inf)[at : at + 2])
        term = _Term(t.form, a * t.slope, a * t.shift + b, 2 * weight * factor, *ends)
        self.terms["huber"].append(term)
