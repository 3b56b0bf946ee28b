"""A bound on the objective, and what it rests on."""

import math
from dataclasses import dataclass
from enum import Enum, auto

PROVEN = 1e-7
"""The relative gap of a global optimum."""


class BoundSource(Enum):
    """What a bound rests on, or why there is none."""

    NOT_SOUGHT = auto()
    NOT_CONVEX = auto()
    """No bound can be certified."""
    CERTIFICATES = auto()
    """Each leaf of the tree has a dual certificate."""
    SHIFTED = auto()
    """Each leaf has a certificate, for a relaxation that makes up for the rounding of the data."""
    HALVES = auto()
    """Each leaf has a certificate, for the convex halves of the nonlinear equalities."""
    EIGENVALUES = auto()
    """At each leaf a matrix is shown to be semidefinite, which bounds a ratio of two forms."""
    HIGHS = auto()
    """The mixed-integer solver of HiGHS reports it, to its own tolerances."""
    REFUTED = auto()
    """A point that passes the feasibility check lies beyond the bound that was found."""


@dataclass(frozen=True)
class Bound:
    """A lower bound on the objective: no feasible point is below ``value``."""

    value: float = -math.inf
    source: BoundSource = BoundSource.NOT_SOUGHT
    nodes: int = 0
    resolution: float = 0.0
    """A point that is no further than this above ``value`` is proven optimal."""
    is_infeasible: bool = False
    """No point comes within the feasibility tolerance. An infinite value alone says less."""
    needs_limits: bool | None = None
    """Of an infeasible problem: whether it has a point without its limits, if that is known."""
    nonconvex: int | None = None
    """A function that is not known to be convex. Zero is the objective."""
    unlisted: float | None = None
    """If several supports are wanted: none that is not listed is below this."""
    proves_list: bool = True
    """Whether the listed supports are proven to be the best ones."""
    is_final: bool = False
    """No node is open, so more work would not raise it."""

    @property
    def of_the_rest(self) -> float:
        """The bound on the supports that are not listed, or ``value`` if no list is wanted."""
        return self.value if self.unlisted is None else self.unlisted

    @property
    def is_of_a_convex_problem(self) -> bool:
        """Whether the problem is known to be convex on each support."""
        return self.source in (BoundSource.CERTIFICATES, BoundSource.SHIFTED, BoundSource.HIGHS)

    def proves(self, objective: float | None) -> bool:
        """Return whether the bound is near enough to this objective to prove it optimal."""
        return objective is not None and objective - self.value <= self.resolution
