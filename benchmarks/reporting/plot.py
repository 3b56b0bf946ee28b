"""Gap against time, with a panel per family."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.records import OURS, SOLVED_GAP, Record, select

CEILING, NO_ANSWER = 1.0, 10.0
_STYLES = {
    OURS: ("o", "#d55e00"),
    "cplex": ("s", "#0072b2"),
    "gurobi": ("D", "#009e73"),
    "scip": ("^", "#56b4e9"),
    "abess": ("P", "#000000"),
    "ipopt": ("v", "#cc79a7"),
    "paper": ("X", "#e69f00"),
}
# Runs that reach the best value would share one line, so each solver has a lane below the others.
_LANES = {solver: SOLVED_GAP / 2.2 ** (len(_STYLES) - k) for k, solver in enumerate(_STYLES)}
_TICKS = {lane: solver for solver, lane in _LANES.items()}
_TICKS |= {SOLVED_GAP: "0.01%", 1e-2: "1%", CEILING: "≥ 100%", NO_ANSWER: "no answer"}


def plot_gap_against_time(records: list[Record], path: Path) -> None:
    """Writes nothing if no reference case was run."""
    runs = [r for r in select(records, part="reference") if math.isfinite(_seconds(r))]
    families = list(dict.fromkeys(r.family for r in runs))
    if not families:
        return
    columns = min(4, len(families) + 1)
    rows = math.ceil((len(families) + 1) / columns)
    figure = Figure(figsize=(3.4 * columns, 3.9 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    times = [_seconds(r) for r in runs]
    handles = {}
    for panel, family in zip(panels, families, strict=False):
        _draw(panel, select(runs, family=family))
        panel.set(title=family, xlim=(min(times) / 2, max(times) * 2))
        handles.update({points.get_label(): points for points in panel.collections})
    for panel in panels[len(families) :]:
        panel.set_axis_off()
    shown = [handles[solver] for solver in _STYLES if solver in handles]
    panels[len(families)].legend(handles=shown, loc="center", frameon=False)
    figure.supxlabel("Seconds from the finished model to the loaded answer")
    figure.supylabel("Gap to the best known objective. Shaded: within 0.01%, by solver")
    figure.savefig(path, dpi=110)


def _draw(panel: Axes, runs: list[Record]) -> None:
    for solver, (marker, colour) in _STYLES.items():
        if own := select(runs, solver=solver):
            panel.scatter(
                [_seconds(r) for r in own],
                [_height(r) for r in own],
                marker=marker,
                edgecolors=colour,
                facecolors=colour if solver == OURS else "none",
                zorder=3 if solver == OURS else 2,
                label=solver,
            )
    panel.set(xscale="log", yscale="log", ylim=(_LANES[OURS] / 2, NO_ANSWER * 3))
    panel.set_yticks(list(_TICKS), list(_TICKS.values()))
    panel.minorticks_off()
    panel.grid(color="0.92", zorder=0)
    panel.axhspan(0, SOLVED_GAP, color="0.95", zorder=0)


def _height(run: Record) -> float:
    if run.is_solved:
        return _LANES[run.solver]
    return min(run.gap, CEILING) if run.is_feasible else NO_ANSWER


def _seconds(run: Record) -> float:
    """A run that was stopped is drawn at its limit."""
    return run.allowed_seconds if run.outcome == "stopped" else run.seconds
