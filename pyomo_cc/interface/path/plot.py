"""The picture of a path: the objective above, and the support below."""

from collections.abc import Sequence
from typing import Any

from pyomo_cc.interface.diagnostics.report import printable
from pyomo_cc.interface.path.item import PathItem
from pyomo_cc.modeling.entries import describe

_MOST_LABELS = 50


def plot_path(items: Sequence[PathItem]) -> Any:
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
