"""The nodes that are still open, and the order in which they are taken."""

import heapq
import itertools

import numpy as np

from pyomo_cc.algorithms.tree.interface import Node

# A node's tuples and array headers.
_OVERHEAD_BYTES = 1500
# The bytes of each GiB of memory_limit that open nodes may take.
_MEMORY_SHARE = 2**29


class Frontier:
    """Least bound first. Depth first on a dive, and whenever the memory is full."""

    def __init__(self, nodes: list[Node], memory_limit: float) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._stack: list[Node] = []
        self._least = [np.inf]
        """Of the bounds on the stack, up to each height."""
        # Among equal bounds the newest comes first, which leads down to a leaf.
        self._order, self._room = itertools.count(0, -1), _MEMORY_SHARE * memory_limit
        self.add(nodes)

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    @property
    def bound(self) -> float:
        return min(self._heap[0][0] if self._heap else np.inf, self._least[-1])

    def pop(self) -> Node:
        if self._stack:
            self._least.pop()
            return self._stack.pop()
        node = heapq.heappop(self._heap)[-1]
        self._room += _size(node)
        return node

    def take(self, most: int, cutoff: float) -> list[Node]:
        """At least one, and then only while some are below the cutoff."""
        nodes = [self.pop()]
        while len(nodes) < most and self.bound < cutoff:
            nodes.append(self.pop())
        return nodes

    def add(self, children: list[Node], *, dive: bool = False) -> None:
        """A dive goes on with the last child."""
        for child in children:
            if (dive and child is children[-1]) or (size := _size(child)) > self._room:
                self._stack.append(child)
                self._least.append(min(self._least[-1], child.bound))
            else:
                self._room -= size
                heapq.heappush(self._heap, (child.bound, next(self._order), child))


def _size(node: Node) -> int:
    """In bytes, as if it shared nothing."""
    return _OVERHEAD_BYTES + node.decisions.states.nbytes + node.warm_start.nbytes
