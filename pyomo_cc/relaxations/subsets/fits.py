"""What the subset relaxation asks of an objective: its least value over many sets of entries.

That least value is called the fit. A level is a value at which a bound is high enough.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector


class Fitted(NamedTuple):
    """The fits of some nodes with all the entries that they have left. Each array has a row per
    node.
    """

    bounds: Vector
    """A lower bound on each fit."""
    costs: Vector
    """For each entry, the least that leaving it out adds to that bound."""
    scores: Vector
    """For each entry, an estimate of what leaving it out adds. It need not be a bound."""
    x: Vector
    without: Callable[[int, int], Vector]
    """Given a node and an entry, it returns a start for that node's fit without the entry."""


class Solved(NamedTuple):
    """A lower bound, a value and a point for the fit of each of some subsets."""

    bounds: Vector
    values: Vector
    x: Vector


class Completions(NamedTuple):
    """The ways to complete some nodes to a support whose fit may be below its level."""

    nodes: Indices
    """The node of each completion."""
    added: Indices
    """The entries that each completion adds, in a row that is padded with the number of entries."""
    starts: Vector
    """For each node, a start for the fits of its completions."""


class Fits(Protocol):
    """Fits one objective on many sets of entries at once. Each mask has a row for each set."""

    depth: int
    """A node with room for at most this many more entries is finished by trying all completions."""
    width: int
    """How many nodes are worth taking at once."""
    start: Vector
    """The warm start of the root."""

    def fit(self, alive: Mask, starts: Vector, levels: Vector) -> Fitted:
        """Return bounds on the fits with the ``alive`` entries. None needs to exceed its level."""

    def completions(
        self, chosen: Mask, is_open: Mask, starts: Vector, levels: Vector
    ) -> Completions:
        """Return the ways to add open entries to the chosen ones whose fits may be below their
        levels.

        ``levels`` has a column for each number of entries added, from none to ``depth``. Minus
        infinity marks a number to skip.
        """

    def solve(self, subsets: Mask, starts: Vector, levels: Vector) -> Solved:
        """Return each subset's fit, which is accurate unless its bound reaches its level."""


def listed(masks: Mask, filler: int) -> Indices:
    """Return the indices at which each row is true, padded with ``filler`` to a common length."""
    counts = masks.sum(axis=1)
    places = np.argsort(~masks, axis=1, kind="stable")[:, : counts.max(initial=0)]
    return np.where(np.arange(places.shape[1]) < counts[:, None], places, filler)


def single_additions(is_open: Mask, levels: Vector) -> tuple[Indices, Indices]:
    """Return the nodes and the added entries of all completions by at most one entry.

    Those whose level is minus infinity are left out.
    """
    wanted = np.c_[is_open & (levels[:, 1:2] > -np.inf), levels[:, 0] > -np.inf]
    nodes, entries = wanted.nonzero()
    return nodes, entries[:, None]
