"""What `solve_path` returns, and its picture."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import TerminationCondition

from pyomo_cc.modeling.entries import describe
from pyomo_cc.results.points import ModelPoint
from pyomo_cc.results.report import StationarityReport, printable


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
    is_proven: bool = field(default=False, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Formats 1 to 3 recorded a proof only in the words of the message.
        vars(self).update({"is_proven": state["message"].startswith("Global optimum"), **state})

    def load(self) -> None:
        """Give the model's variables the values of this point. Its kappa stays as it is."""
        if self._point is None:
            raise ValueError(f"There is no point to load for kappa {self.kappa}. {self.message}")
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self._point.values().items():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)


class Path(Sequence[PathItem]):
    """One item per kappa, in the order asked for."""

    def __init__(self, items: Iterable[PathItem]) -> None:
        self._items = list(items)

    def __len__(self) -> int:
        return len(self._items)

    @overload
    def __getitem__(self, index: int) -> PathItem: ...
    @overload
    def __getitem__(self, index: slice) -> Path: ...
    def __getitem__(self, index: int | slice) -> PathItem | Path:
        return Path(self._items[index]) if isinstance(index, slice) else self._items[index]

    def __repr__(self) -> str:
        return f"Path({self._items})"

    def to_frame(self) -> Any:
        """Return a pandas frame with one row per item, and the support by name."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_frame() needs pandas. Run: pip install pandas") from None
        columns = ["kappa", "objective", "nonzeros", "stationarity", "termination", "support"]
        rows = [
            (
                *(item.kappa, item.objective, len(item.support), item.stationarity),
                str(item.termination_condition),
                tuple(map(describe, item.support)),
                item.bound,
            )
            for item in self
        ]
        frame = pd.DataFrame(rows, columns=[*columns, "bound"])
        return frame.astype({"objective": float, "bound": float})

    def plot(self) -> Any:
        """Return a matplotlib figure of the objective and the support against kappa."""
        return _plot(self)


_MOST_LABELS = 50


def _plot(items: Sequence[PathItem]) -> Any:
    """Return a figure with the objective above, and the support below."""
    try:
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator
    except ImportError:
        raise ImportError("plot() needs matplotlib. Run: pip install matplotlib") from None
    items = sorted(items, key=lambda item: item.kappa)
    solved = [item for item in items if item.objective is not None]
    cells = [(item.kappa, describe(entry)) for item in solved for entry in item.support]
    row_of = {name: row for row, name in enumerate(dict.fromkeys(name for _, name in cells))}
    height = max(1.5, 0.2 * min(len(row_of), _MOST_LABELS))
    figure, (above, below) = plt.subplots(
        2, sharex=True, figsize=(7, 3.2 + height), height_ratios=(2.5, height), layout="constrained"
    )
    above.plot([item.kappa for item in solved], [item.objective for item in solved], "o-")
    above.set_ylabel("objective")
    for number, item in enumerate(item for item in items if item.objective is None):
        for axes in (above, below):
            label = "no point" if number == 0 else None
            axes.axvspan(item.kappa - 0.4, item.kappa + 0.4, color="0.88", label=label)
        above.legend()

    below.plot([kappa for kappa, _ in cells], [row_of[name] for _, name in cells], "s")
    if len(row_of) <= _MOST_LABELS:
        # A name with dollar signs is not a formula.
        labels = [_shortened(printable(name)) for name in row_of]
        below.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False, fontsize=8)
    below.set_ylim(max(len(row_of), 1) - 0.3, -0.7)
    below.set(xlabel="kappa", ylabel="nonzero entries")
    below.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (above, below):
        axes.grid(alpha=0.3)
    return figure


def _shortened(name: str) -> str:
    return name if len(name) <= 40 else f"{name[:37]}..."
