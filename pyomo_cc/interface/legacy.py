"""The solver cc_salm, in the interface of pyomo.environ.SolverFactory."""

from collections.abc import Mapping
from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverResults

from pyomo_cc.interface.options import parse_text, require_known
from pyomo_cc.interface.solver import Salm
from pyomo_cc.interface.termination import CONDITIONS

# Pyomo's scripts pass these to every solver. We write no files, and always start warm.
_IGNORED = (
    *("keepfiles", "report_timing", "solver_io", "solnfile", "suffixes", "warmstart"),
    *("file_determinism", "raise_exception_on_nonoptimal_result"),
)


class LegacySalm(LegacySolverWrapper, Salm):
    """As Pyomo's own wrapper, but options are checked and last for one call only.

    ``results.solver`` has the ``stationarity`` tag, SALM's ``history`` and a ``message``.
    """

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        for name, value in _renamed(
            parse_text(options) if isinstance(options, str) else options
        ).items():
            require_known(name)
            self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        load, logfile = keywords.pop("load_solutions", True), keywords.pop("logfile", None)
        keywords = {
            name: value for name, value in _renamed(keywords).items() if name not in _IGNORED
        }
        if "options_string" in keywords:
            keywords.update(parse_text(keywords.pop("options_string")))
        results = Salm.solve(
            self,
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **keywords,
        )
        legacy, solution = self._map_results(model, results)
        found = results.incumbent_objective is not None
        solver, extras = legacy.solver(0), results.extra_info
        _, solver.termination_condition, solver.status = next(
            row for row in CONDITIONS.values() if row.current == results.termination_condition
        )
        solver.name, solver.wallclock_time = self.name, results.timing_info.wall_time
        solver.message = solver.termination_message = extras.message
        solver.stationarity = extras.stationarity.tag if found else None
        vars(solver)["history"] = extras.history  # undeclared, to keep it out of results files
        if logfile:
            with open(logfile, "w") as file:
                file.write(results.solver_log)
        if found and load:
            results.solution_loader.load_vars()
        return self._solution_handler(found and load, model, results, legacy, solution)


def _renamed(keywords: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in keywords.items() if value is not None}
    return {"time_limit" if name == "timelimit" else name: value for name, value in given.items()}


SolverFactory.register("cc_salm", doc="Augmented Lagrangian solver for cardinality constraints")(
    Salm, LegacySalm
)
