"""The options that the algorithms read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_cc.numerics.work import DEFAULT_MEMORY_LIMIT


@dataclass(frozen=True)
class Settings:
    """The values of those options, with their defaults. interface/options.py explains each."""

    preset: str = "default"
    starts: int | None = None
    seed: int = 0
    rel_gap: float | None = None
    abs_gap: float | None = None
    num_solutions: int = 1
    nlp_options: Mapping[str, Any] = field(default_factory=dict)
    memory_limit: float = DEFAULT_MEMORY_LIMIT

    max_iterations: int = 100
    feasibility_tolerance: float = 1e-8
    optimality_tolerance: float = 1e-8

    # Step 1 of Algorithm 5.1, in the paper's symbols and the units of the scaled problem.
    rho_0: float | None = None
    sigma: float = 10.0
    tau: float = 2.0
    epsilon_0: float = 1e-4
    epsilon_ratio: float = 0.1
    lambda_0: float = 0.0
    mu_0: float = 0.0
    gamma_0: float = 0.0
    delta_0: float = 0.0
    eta_0: float = 0.0
    lambda_max: float = 1e20
    mu_min: float = -1e20
    mu_max: float = 1e20
    gamma_min: float = -1e20
    gamma_max: float = 1e20
    delta_max: float = 1e20
    eta_max: float = 1e20
