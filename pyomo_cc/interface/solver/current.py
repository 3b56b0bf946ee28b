"""The solver cc_salm, in the interface of pyomo.contrib.solver."""

import datetime
import time
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cc.interface.solver.options import (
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
        from pyomo_cc.interface.results.current import solve_model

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
        """For one call, whose arguments override solver_options, which override the config."""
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
    """Without the streams, workers and solver objects, which results must not keep alive."""
    config.tee, config.executor = False, None
    if not isinstance(config.nlp_solver, str):
        config.nlp_solver = getattr(config.nlp_solver, "name", None)
    config.value()
    return config


def _explained(error: Exception, results: Results, remark: str = "") -> Exception:
    error = type(error)(f"{results.extra_info.message}{remark} {error}")
    vars(error)["results"] = results
    return error
