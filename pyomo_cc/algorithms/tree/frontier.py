"""The nodes that are still open, and the order in which they are taken."""

import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.algorithms.domain.propagator import Decisions
from pyomo_cc.algorithms.tree.branching import Branch

# A node's tuples and array headers.
_OVERHEAD_BYTES = 1500


class Node(NamedTuple):
    """Plain data."""

    bound: float
    decisions: Decisions
    warm_start: Any
    branch: Branch | None = None
    parent_bound: float = -np.inf

    @property
    def size(self) -> int:
        """In bytes, as if it shared nothing."""
        return _OVERHEAD_BYTES + self.decisions.states.nbytes + self.warm_start.nbytes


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
