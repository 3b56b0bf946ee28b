"""The nodes that are still open, and the order in which they are taken."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.proof.branching import Branch
from pyomo_cc.algorithms.proof.fitting import DiagonalFit
from pyomo_cc.algorithms.proof.indicators import Cuts, States
from pyomo_cc.algorithms.proof.pieces import NodeIterate
from pyomo_cc.reductions.reduction import spread

# A node's tuples and array headers.
_OVERHEAD_BYTES = 1500


class Node(NamedTuple):
    bound: float
    states: States
    cuts: Cuts
    start: NodeIterate
    """Packed, with ``x`` and ``targets`` over the working set only."""
    fit: DiagonalFit
    branch: Branch | None = None
    parent_bound: float = -np.inf

    @property
    def size(self) -> int:
        """In bytes, as if it shared nothing."""
        arrays = self.states, self.fit.split.diagonals, *self.start
        return _OVERHEAD_BYTES + sum(array.nbytes for array in arrays)


def packed(iterate: NodeIterate) -> NodeIterate:
    return iterate._replace(x=iterate.x[iterate.working], targets=iterate.targets[iterate.working])


def unpacked(iterate: NodeIterate, size: int) -> NodeIterate:
    x, targets = (spread(values, iterate.working, size) for values in iterate[:2])
    return iterate._replace(x=x, targets=targets)


class Frontier:
    """Least bound first. Depth first on a dive, and whenever the memory is full."""

    def __init__(self, root: Node, memory: float) -> None:
        """``memory`` is in bytes."""
        self._heap: list[tuple[float, int, Node]] = []
        # Among equal bounds the newest comes first, which leads down to a leaf.
        self._stack, self._order, self._room = [root], itertools.count(0, -1), memory

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    @property
    def bound(self) -> float:
        return min([self._heap[0][0] if self._heap else np.inf, *(n.bound for n in self._stack)])

    def pop(self) -> Node:
        if self._stack:
            return self._stack.pop()
        node = heapq.heappop(self._heap)[-1]
        self._room += node.size
        return node

    def add(self, children: list[Node], *, dive: bool) -> None:
        """A dive goes on with the last child."""
        for child in children:
            if (dive and child is children[-1]) or (size := child.size) > self._room:
                self._stack.append(child)
            else:
                self._room -= size
                heapq.heappush(self._heap, (child.bound, next(self._order), child))
