"""The solver cc_salm, in the interface of pyomo.contrib.solver."""

import datetime
import time
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

from pyomo_cc.interface.options import CHECKERS, Options, parse_text, read_options, require_known
from pyomo_cc.version import VERSION


def _config() -> SolverConfig:
    config = SolverConfig()
    for name in CHECKERS:
        if name not in config:
            config.declare(name, ConfigValue(description="See docs/options.md."))
    return config


class Salm(SolverBase):
    """Safeguarded augmented Lagrangian and exchange search, for cardinality constraints.

    An optimal termination means a local solution, as it does for Ipopt. ``extra_info`` holds
    the ``stationarity`` report, SALM's ``history`` and a ``message``.
    """

    CONFIG = _config()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**({"name": keywords.pop("name")} if "name" in keywords else {}))
        self.config = self._configured(keywords)
        # Not at `import pyomo_cc`, which stays light, nor in solve(), where the time limit runs.
        from pyomo_cc.interface.results import solve_model

        self._solve_model = solve_model

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, VERSION.split(".")))

    def _configured(self, keywords: dict[str, Any]) -> SolverConfig:
        """A copy of the configuration with these keywords, which override whatever it held."""
        given: dict[str, Any] = {}
        for name in ("solver_options", "options"):
            options = keywords.pop(name, None) or {}
            given.update(parse_text(options) if isinstance(options, str) else options)
        for name in given:
            require_known(name)
        for name in keywords:
            require_known(name, also=self.CONFIG)
        given.update((name, keywords.pop(name)) for name in CHECKERS if name in keywords)
        config = self.config(value=keywords, preserve_implicit=True)
        for name, value in given.items():
            if name in config.solver_options:
                del config.solver_options[name]
            config.solver_options[name] = value
        return config

    def _options(self, config: SolverConfig) -> Options:
        declared = {name: config[name] for name in CHECKERS}
        return read_options({**declared, **config.solver_options.value()})

    def solve(self, model: Any, **keywords: Any) -> Results:
        started, timestamp = time.time(), datetime.datetime.now(datetime.timezone.utc)
        config = self._configured(keywords)
        options = self._options(config)
        results = self._solve_model(model, options, config.tee, started)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config = config
        found = results.solution_status != SolutionStatus.noSolution
        interrupted = results.termination_condition == TerminationCondition.interrupted
        refused = config.raise_exception_on_nonoptimal_result and not interrupted
        if refused and results.solution_status != SolutionStatus.optimal:
            raise _explained(NoOptimalSolutionError(), results)
        if config.load_solutions and found:
            results.solution_loader.load_solution()
        elif config.load_solutions and not interrupted:
            raise _explained(NoSolutionError(), results)
        results.timing_info.start_timestamp = timestamp
        results.timing_info.wall_time = max(time.time() - started, 0.0)
        return results


def _explained(error: Exception, results: Results) -> Exception:
    return type(error)(f"{results.extra_info.message} {error}")
