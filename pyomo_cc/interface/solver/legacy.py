"""The solver cc_salm, in the interface of pyomo.environ.SolverFactory."""

import os
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import Bool
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverResults

from pyomo_cc.interface.results.legacy import legacy_results
from pyomo_cc.interface.solver.current import SalmSolver
from pyomo_cc.interface.solver.options import as_dict, require_known, with_options_explained

# Pyomo's scripts pass these to every solver. We write no files, and always start warm.
_IGNORED = (
    *("keepfiles", "report_timing", "solver_io", "solnfile", "suffixes", "warmstart"),
    *("file_determinism", "raise_exception_on_nonoptimal_result"),
)


@with_options_explained
class LegacySalmSolver(LegacySolverWrapper, SalmSolver):
    """cc_salm, the solver for cardinality constraints, as `pyo.SolverFactory` returns it.

    `optimal` means a local solution, as it does for Ipopt, unless `results.solver.message` starts
    with "Global optimum". On a convex model, the optimum lies between
    `results.problem.lower_bound` and `upper_bound`. `results.solver` also has the `stationarity`
    tag and the `history` of SALM, the safeguarded augmented Lagrangian method.

    Give an option as a keyword of `solve`, for that call only, or in `solver.options`. Those from
    `max_iterations` on are the parameters of Algorithm 5.1 of Pang, Xue and Xu, and apply to the
    scaled problem.
    """

    def __init__(self, **keywords: Any) -> None:
        # The factory would swallow an error raised here, so solve() reports a misspelt name.
        options = as_dict(keywords.pop("solver_options", None))
        options.update(as_dict(keywords.pop("options", None)))
        for name in [name for name in keywords if name not in (*self.CONFIG, "name", *_IGNORED)]:
            options[name] = keywords.pop(name)
        super().__init__(**_without_ignored(keywords))
        for name, value in options.items():
            if name not in keywords:
                self.options[name] = value

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        for name, value in _renamed(as_dict(options)).items():
            require_known(name)
            self.options[name] = value

    def _standing_options(self) -> dict[str, Any]:
        return _renamed(super()._standing_options())

    def warm_start_capable(self) -> bool:
        return True

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve `model` and load the answer. `help(solver)` explains the options.

        Pyomo's `tee`, `load_solutions`, `logfile` and `options` work as usual.
        """
        load = Bool(keywords.pop("load_solutions", self.config.load_solutions))
        if logfile := keywords.pop("logfile", None):
            _require_writable(logfile)
        suffixes = keywords.get("suffixes") or ()
        options: dict[str, Any] = {}
        for name in ("solver_options", "options", "options_string"):
            options.update(_renamed(as_dict(keywords.pop(name, None))))
        results = SalmSolver.solve(
            self,
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            options=options,
            **_renamed(_without_ignored(keywords)),
        )
        legacy = legacy_results(model, results, suffixes, load=load)
        if logfile:
            with open(logfile, "w", encoding="utf-8") as file:
                file.write(results.solver_log)
        return legacy


def _require_writable(logfile: Any) -> None:
    try:
        is_new = not os.path.exists(os.fspath(logfile))
        with open(logfile, "a", encoding="utf-8"):
            pass
    except (OSError, TypeError) as error:
        raise type(error)(
            f"The logfile {logfile!r} cannot be written ({error}). Give the path of a file in a "
            "folder that exists."
        ) from None
    if is_new:
        os.remove(logfile)


def _without_ignored(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name not in _IGNORED}


def _renamed(options: Mapping[str, Any]) -> dict[str, Any]:
    """This interface calls the time limit ``timelimit``, and passes None if there is none."""
    renamed = dict(options)
    if (seconds := renamed.pop("timelimit", None)) is not None:
        renamed.setdefault("time_limit", seconds)
    return renamed


SolverFactory.register("cc_salm", doc="Augmented Lagrangian solver for cardinality constraints")(
    SalmSolver, LegacySalmSolver
)
