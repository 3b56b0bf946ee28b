"""One solve, as the cells of a row. Its times are in plain Ipopt solves."""

import math
from collections.abc import Callable

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.engineering.plain import plain_seconds
from benchmarks.isolation import peak_mib
from benchmarks.judges.point import ZERO
from benchmarks.stages import steps_of
from benchmarks.timing import timed, warm_up
from pyomo_cc.modeling.declaration import read_declaration

Builder = Callable[[], pyo.ConcreteModel]

GRIDS = (
    "case30_ieee",
    "case57_ieee",
    "case73_ieee_rts",
    "case118_ieee",
    "case300_ieee",
    "case500_goc",
)
KAPPAS = (2, 4, 6)
COLUMNS = ("Model", "Ends", "Objective", "Saving", "Unit (s)", "First point", "Solve", "MiB")


def measure(name: str, build: Builder, preset: str, without: float, best: float) -> tuple[str, ...]:
    """A saving is counted from the cost ``without`` any entry, as a share of that of ``best``."""
    warm_up()
    model, solver = build(), SolverFactory("cc_salm")
    quietly = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    results, seconds = timed(lambda: solver.solve(model, preset=preset, **quietly))
    memory, unit = peak_mib(), plain_seconds(model)
    objective, steps = math.nan, steps_of(results.extra_info.statistics)
    if results.incumbent_objective is not None:
        results.solution_loader.load_solution()
        objective = _checked_objective(model)
    saving = (without - objective) / (without - best)
    return (
        name,
        results.solution_status.name,
        f"{objective:.10g}",
        "" if math.isnan(saving) else f"{saving:.1%}",
        f"{unit:.3g}",
        f"{steps[0].seconds / unit:.1f}" if steps else "",
        f"{seconds / unit:.0f}",
        f"{memory:.0f}",
    )


def _checked_objective(model: pyo.ConcreteModel) -> float:
    """By Pyomo's own arithmetic; NaN if a law or the limit is broken."""
    holds = all(law.slack() > -ZERO for law in model.laws.values())
    is_few = len(model.limit.support()) <= read_declaration(model.limit).kappa
    return pyo.value(model.objective) if holds and is_few else math.nan
