"""Why a solve stopped. What kind of point it found is a separate question."""

from enum import Enum, auto


class Termination(Enum):
    CONVERGED = auto()
    NOT_CONVERGED = auto()
    """The point is feasible, but its last local solve did not converge."""
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    INTERRUPTED = auto()
    NO_FEASIBLE_POINT = auto()
    """None was found, which proves nothing."""
    INFEASIBLE = auto()
    """Proven."""
    UNBOUNDED = auto()
