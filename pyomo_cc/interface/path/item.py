"""One item of a path."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyomo.core.staleflag import StaleFlagManager

if TYPE_CHECKING:
    from pyomo.opt import TerminationCondition

    from pyomo_cc.interface.diagnostics.report import StationarityReport
    from pyomo_cc.interface.results.answer import ModelPoint


@dataclass(frozen=True, eq=False)
class PathItem:
    """The answer for one kappa.

    Attributes
    ----------
    kappa
        The limit for which it was solved.
    objective, support
        Without a feasible point, these are None and empty.
    bound
        No feasible point with this kappa is better. None if there is no bound.
    stationarity, report
        The tag of the point, and its `StationarityReport`. Without a point, the tag is
        "infeasible" if that is proven, and None otherwise.
    termination_condition, message, is_proven, statistics
        As in the results of `pyo.SolverFactory`.
    """

    kappa: int
    objective: float | None
    support: list[Any] = field(repr=False)
    stationarity: str | None
    termination_condition: TerminationCondition = field(repr=False)
    message: str = field(repr=False)
    report: StationarityReport | None = field(repr=False)
    _point: ModelPoint | None = field(repr=False)
    bound: float | None = field(default=None, repr=False)
    statistics: Any = field(default=None, repr=False)

    @property
    def is_proven(self) -> bool:
        """Whether the point is a global optimum."""
        return self.message.startswith("Global optimum")

    def load(self) -> None:
        """Give the model's variables the values of this point. Its kappa stays as it is."""
        if self._point is None:
            raise ValueError(f"There is no point to load for kappa {self.kappa}. {self.message}")
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self._point.values().items():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
