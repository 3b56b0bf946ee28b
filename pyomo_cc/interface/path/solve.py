"""solve_path, and the sequence that it returns."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from typing import Any, overload

from pyomo.contrib.solver.common.config import TextIO_or_Logger

from pyomo_cc.interface.path.item import PathItem
from pyomo_cc.interface.path.plot import plot_path
from pyomo_cc.interface.solver.options import as_dict, read_options
from pyomo_cc.modeling.entries import describe
from pyomo_cc.modeling.quantities import whole_number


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
        """A pandas frame with one row per item, and the support by name."""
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
        """A matplotlib figure of the objective and the support against kappa."""
        return plot_path(self)


def solve_path(model: Any, constraint: Any, kappas: Iterable[Any], **options: Any) -> Path:
    """Solve the model once for each kappa of the constraint, and leave it as it was.

    The options are those of cc_salm, and ``tee``. ``time_limit`` covers the whole path.

    The result is a sequence, with `to_frame()` and `plot()`. Each item has `kappa`, `objective`,
    `bound`, `is_proven`, `support`, `stationarity`, `report`, `termination_condition`, `message`
    and `statistics`, and `load()` puts its point into the model.
    """
    streams = TextIO_or_Logger(options.pop("tee", False))
    checked = read_options({**as_dict(options.pop("options", None)), **options})
    if checked.settings.num_solutions > 1:
        raise ValueError("solve_path gives one point for each kappa. Leave out num_solutions.")
    name = getattr(constraint, "name", repr(constraint))
    if isinstance(kappas, str) or not isinstance(kappas, Iterable):
        raise TypeError(f"The kappas for '{name}' must be a collection, such as range(1, 11).")
    wanted = [whole_number(kappa, f"A kappa for '{name}'") for kappa in kappas]
    # Imported here, so that `import pyomo_cc` stays light.
    from pyomo_cc.interface.path.sweep import sweep

    items = sweep(model, constraint, sorted(set(wanted)), checked, streams, time.time())
    return Path(items[kappa] for kappa in wanted)
