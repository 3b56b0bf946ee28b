"""The solver cc_salm, in both of Pyomo's solver interfaces."""

import datetime
import os
import time
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigValue
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverResults

from pyomo_cc.interface.options import (
    CHECKERS,
    OPTIONS,
    Options,
    as_dict,
    default_of,
    read_options,
    require_known,
    with_options_explained,
)
from pyomo_cc.version import VERSION


def _config() -> SolverConfig:
    config = SolverConfig()
    for name, option in OPTIONS.items():
        if name not in config:
            text = f"{option.meaning} Default: {default_of(name)}."
            config.declare(name, ConfigValue(description=text))
    return config


@with_options_explained
class SalmSolver(SolverBase):
    """cc_salm, the solver for cardinality constraints, as `pyomo.contrib.solver` returns it.

    An optimal termination means a local solution, as it does for Ipopt, unless
    `results.extra_info.message` starts with "Global optimum". On a convex model, no point is
    better than `results.objective_bound`. `extra_info` also holds the `stationarity` report and
    the `history` of SALM, the safeguarded augmented Lagrangian method.

    Give an option as a keyword of `solve`, or in `solver.config`. Those from `max_iterations` on
    are the parameters of Algorithm 5.1 of Pang, Xue and Xu, and apply to the scaled problem.
    """

    CONFIG = _config()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**({"name": keywords.pop("name")} if "name" in keywords else {}))
        options = self._take_options(keywords)
        self.config.set_value(keywords)
        for name, value in options.items():
            self.config.solver_options[name] = value
        # Not at `import pyomo_cc`, which stays light, nor in solve(), where the time limit runs.
        from pyomo_cc.interface.solver_results import solve_model

        self._solve_model = solve_model

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, VERSION.split(".")))

    def _take_options(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """Remove the dicts of options from the keywords and merge them. Every name is checked."""
        options = as_dict(keywords.pop("solver_options", None))
        options.update(as_dict(keywords.pop("options", None)))
        for name in options:
            require_known(name)
        for name in keywords:
            require_known(name, also=self.CONFIG)
        return {name: value for name, value in options.items() if name not in keywords}

    def _configured(self, keywords: dict[str, Any]) -> tuple[SolverConfig, Options]:
        """Return the config and the options of one call.

        The call's arguments override solver_options, which override the solver's config.
        """
        given = {name: self.config[name] for name in CHECKERS}
        given.update(self._standing_options())
        given.update(self._take_options(keywords))
        given.update((name, keywords.pop(name)) for name in CHECKERS if name in keywords)
        options = read_options(given)
        config = self.config(value=keywords)
        for name in CHECKERS:
            config[name] = given[name]
        return config, options

    def _standing_options(self) -> dict[str, Any]:
        return self.config.solver_options.value()

    def solve(self, model: Any, **keywords: Any) -> Results:
        """Solve `model` and load the answer. `help(solver)` explains the options.

        Pyomo's `tee`, `load_solutions` and `raise_exception_on_nonoptimal_result` work as usual.
        """
        started, timestamp = time.time(), datetime.datetime.now(datetime.timezone.utc)
        config, options = self._configured(keywords)
        results = self._solve_model(model, options, config.tee, started)
        StaleFlagManager.mark_all_as_stale()  # only now, so that a refused model stays as it was
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config = _record(config)
        found = results.solution_status != SolutionStatus.noSolution
        # Before any exception, so that a time limit or Ctrl-C does not lose the point.
        if config.load_solutions and found:
            results.solution_loader.load_solution()
        results.timing_info.start_timestamp = timestamp
        results.timing_info.wall_time = max(time.time() - started, 0.0)
        results.value()  # Pyomo cannot pickle an entry until it has been read
        optimal = results.solution_status == SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not optimal:
            loaded = " It is loaded into the model." if config.load_solutions and found else ""
            raise _explained(NoOptimalSolutionError(), results, loaded)
        if config.load_solutions and not found:
            raise _explained(NoSolutionError(), results)
        return results


def _record(config: SolverConfig) -> SolverConfig:
    """Return the config without its streams, workers and solvers, which results must not keep
    alive.
    """
    config.tee, config.executor = False, None
    if not isinstance(config.nlp_solver, str):
        config.nlp_solver = getattr(config.nlp_solver, "name", None)
    config.value()
    return config


def _explained(error: Exception, results: Results, remark: str = "") -> Exception:
    error = type(error)(f"{results.extra_info.message}{remark} {error}")
    vars(error)["results"] = results
    return error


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
        from pyomo_cc.interface.solver_results import legacy_results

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
    """Return the options with ``timelimit``, the older interface's name, as ``time_limit``."""
    renamed = dict(options)
    if (seconds := renamed.pop("timelimit", None)) is not None:
        renamed.setdefault("time_limit", seconds)
    return renamed


SolverFactory.register("cc_salm", doc="Augmented Lagrangian solver for cardinality constraints")(
    SalmSolver, LegacySalmSolver
)
