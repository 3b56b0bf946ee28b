"""What the tree asks of a relaxation, and all that it knows of one."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.discrete import BoundChange, Changed
from pyomo_cc.problem.propagator import OPEN, Decisions, Domain
from pyomo_cc.supports.candidate import Candidate

# A node that will stay open needs its bound only to this share of its distance from the cutoff.
_SLACK = 0.1


class NodeTarget(NamedTuple):
    cutoff: float
    """A bound that reaches this closes the node."""
    precision: float
    """A bound this near the relaxation's optimum is as good as that."""
    work: float = np.inf
    """No step begins once the count of work has passed this."""
    typical_gain: float = 0.0
    """What one branching adds to a bound."""
    futile: float = -np.inf
    """A relaxation that is this low says hardly more than the objective's form does."""
    objective: float = np.inf
    """Of the point to beat. The cutoff is below it by the gap that is wanted."""

    def slack(self, optimum: float) -> float:
        """How far a bound may stay below this optimum of the relaxation."""
        return max(self.precision, _SLACK * min(self.cutoff - optimum, abs(optimum)))


class Certificate(NamedTuple):
    bound: float
    prices: Vector
    """The multipliers of the limits."""
    surplus: Vector
    """Per indicator, its gain less its price. Deciding it the other way adds that much."""
    gains: Vector
    """Per variable, what it gains at its target over being zero."""
    targets: Vector
    """Per variable, its best value while its owner is on."""
    terms: float
    """The size of the terms behind the bound."""


class NodeBound(NamedTuple):
    """No point of ``domain`` is below ``value``, which is infinite if it has none."""

    value: float
    domain: Domain
    x: Vector
    """The relaxation's point. It is within the domain's bounds, even if nothing was solved."""
    warm_start: Any
    """For the children. It is plain data, with its size in ``nbytes``."""
    certificate: Certificate | None = None
    discarded: float = np.inf
    """The bound on the part of the node that the relaxation has cut from ``domain``."""
    is_narrow: bool = False
    """It has no point, but may have one that is within the feasibility tolerance."""

    def fixed(self, cutoff: float) -> tuple[Decisions, float]:
        """Reduced-cost fixing: the decisions that it adds, and the bound on what it cuts off."""
        certificate, decisions = self.certificate, self.domain.decisions
        if certificate is None or certificate.bound == -np.inf:
            return decisions, np.inf
        flipped = certificate.bound + np.abs(certificate.surplus)
        if not len(chosen := np.flatnonzero((decisions.states == OPEN) & (flipped >= cutoff))):
            return decisions, np.inf
        is_on = (certificate.surplus[chosen] > 0).astype(float)
        return decisions.after(BoundChange(chosen, is_on, is_on, Changed.INDICATOR)), flipped[
            chosen
        ].min()


class Branch(NamedTuple):
    change: BoundChange
    distance: float = 0.0
    """How far that is from the parent's point."""
    record: tuple[int, int] | None = None
    """Where its gain is recorded: the side, and the indicator or, after those, the choice."""


class Node(NamedTuple):
    """Plain data."""

    bound: float
    decisions: Decisions
    warm_start: Any
    branch: Branch | None = None
    parent_bound: float = -np.inf


class Leaf(NamedTuple):
    """A support that may beat the point to beat."""

    bound: float
    decisions: Decisions
    value: float
    x: Vector


class Sifted(NamedTuple):
    """What takes the place of some nodes."""

    children: list[Node]
    leaves: list[Leaf]
    closed: list[float]
    """Bounds on all the rest."""


class Sieve(Protocol):
    """A relaxation that bounds and divides many nodes at once, and leaves what it cannot close."""

    width: int

    def root(self, floor: float) -> Node: ...

    def takes(self, node: Node) -> bool: ...

    def sift(self, nodes: list[Node], target: NodeTarget) -> Sifted: ...


class Relaxation(Protocol):
    def warm_start(self, x: Vector) -> Any:
        """For the root, from a good point."""

    def constants(self, warm_start: Any) -> list[object]:
        """The large parts of the root's warm start, which all others share."""

    def bound(self, domain: Domain, warm_start: Any, target: NodeTarget) -> NodeBound: ...

    def strengthened(self, node: NodeBound, target: NodeTarget) -> NodeBound:
        """For a node that is about to be divided, if more work on it would pay."""

    def closed(self, node: NodeBound, known: list[Candidate], target: NodeTarget) -> NodeBound:
        """For a node whose point keeps the limits, with the help of these local solutions."""
