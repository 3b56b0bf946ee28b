"""What the sieve asks of an objective: its least value over sets of entries, many at a time."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector


class Fitted(NamedTuple):
    """Each array has a row per node."""

    bounds: Vector
    """On the fit with all the entries that the node has left."""
    costs: Vector
    """Per entry, the least that leaving it out adds to that bound."""
    scores: Vector
    """Per entry, an estimate of the same."""
    x: Vector
    without: Callable[[int, int], Vector]
    """A start for the fit of this node without this entry."""


class Solved(NamedTuple):
    """Each array has a row per subset."""

    bounds: Vector
    values: Vector
    x: Vector


class Completions(NamedTuple):
    """The completions of some nodes that may be below their levels."""

    nodes: Indices
    added: Indices
    """A row of entries for each, filled up with the number of entries."""
    starts: Vector
    """Per node."""


class Fits(Protocol):
    depth: int
    """A node with so many places left is finished by trying all its completions."""
    width: int
    """So many nodes are worth taking at once."""
    start: Vector

    def fit(self, alive: Mask, starts: Vector, levels: Vector) -> Fitted:
        """A bound that reaches its level need be no higher."""

    def completions(
        self, chosen: Mask, is_open: Mask, starts: Vector, levels: Vector
    ) -> Completions:
        """``levels`` has a column for each number of entries added, from none to ``depth``."""

    def solve(self, subsets: Mask, starts: Vector, levels: Vector) -> Solved: ...


def listed(masks: Mask, filler: int) -> Indices:
    """The places at which each row is true, filled up to one length."""
    counts = masks.sum(axis=1)
    places = np.argsort(~masks, axis=1, kind="stable")[:, : counts.max(initial=0)]
    return np.where(np.arange(places.shape[1]) < counts[:, None], places, filler)


def single_additions(is_open: Mask, levels: Vector) -> tuple[Indices, Indices]:
    """All the completions by at most one entry that have a level."""
    wanted = np.c_[is_open & (levels[:, 1:2] > -np.inf), levels[:, 0] > -np.inf]
    nodes, entries = wanted.nonzero()
    return nodes, entries[:, None]
