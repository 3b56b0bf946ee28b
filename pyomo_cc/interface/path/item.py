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
    """The answer for one kappa. Without a feasible point, ``objective`` is None.

    ``stationarity`` is the tag of the point; without one it is ``"infeasible"`` if that is
    proven, and None otherwise. No feasible point is better than ``bound``, which is None if
    there is no bound. ``message`` says more.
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

    def load(self) -> None:
        """Give the model's variables the values of this point. Its kappa stays as it is."""
        if self._point is None:
            raise ValueError(f"There is no point to load for kappa {self.kappa}. {self.message}")
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self._point.values().items():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
