"""The models on which two versions are compared: every family of the benchmarks, and large ones.

Only the public interface is used here, so that any released version can build them.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import growth
from benchmarks.cases import Builder, prepare, read_cases
from benchmarks.engineering import dynamics, grids
from benchmarks.hard.families import FAMILIES as HARD
from benchmarks.modelling import typings
from benchmarks.nonconvex.families import FAMILIES as NONCONVEX
from benchmarks.ordinary.families import FAMILIES as ORDINARY
from benchmarks.problems import families, synthetic

_TO_A_PROOF = {"rel_gap": 1e-4, "time_limit": 120}


class Model(NamedTuple):
    family: str
    name: str
    prepare: Callable[[], Builder]
    """Reads or draws the data, and returns the function that builds the Pyomo model."""
    options: dict[str, Any] = {}  # noqa: RUF012


def catalogue(data: Path | None, seed: int) -> Iterator[Model]:
    """Yield the models. Those from public files need the data folder."""
    for case in read_cases(data) if data else ():
        name = f"{case.instance}, kappa {case.kappa}" + f", level {case.level}" * bool(case.level)
        yield Model(case.family, name, partial(prepare, case, data))
    for name in ("case30_ieee", "case118_ieee", "case300_ieee") if data else ():
        yield Model(
            "nonconvex grids", name, _later(grids.capacitors, data / "pglib" / f"{name}.m", 4)
        )
    for assets, family in ((5000, "5,000 assets"), (50_000, "50,000 assets")):
        for name, named in (("variables", False), ("expressions", True)):
            draw = partial(synthetic.factor_portfolio, assets, named_expressions=named, seed=seed)
            yield Model(family, f"factors as {name}", draw)
        yield Model(family, "capped", partial(synthetic.capped_portfolio, assets, seed=seed))
    yield Model("large", "desk", partial(synthetic.desk_portfolio, seed=seed))
    yield Model("large", "500 x 5,000", lambda: synthetic.planted_regression(seed=seed)[0])
    yield Model("large", "battery 8760", _later(families.battery, seed, hours=8760), _TO_A_PROOF)
    for build in (families.battery, families.truss, families.rebalancing, families.five_ten_forty):
        for own in range(seed, seed + 3):
            yield Model("limits", f"{build.__name__} {own}", _later(build, own), _TO_A_PROOF)
    for name, (draw, _) in HARD.items():
        for own in range(seed, seed + 2):
            yield Model("hard", f"{name} {own}", lambda d=draw, s=own: d(s).build)
    for name, grow in growth.FAMILIES.items():
        build = _later(grow, 250, np.random.default_rng(seed))
        yield Model("growth", name, build, {"time_limit": 60})
    for kind in typings.KINDS:
        yield Model("formulations", kind, _later(_as_typed, kind, seed), _TO_A_PROOF)
    for build in (dynamics.few_moves, dynamics.identification):
        yield Model("nonconvex dynamics", build.__name__, _later(build, 100, seed=seed))
    for name, build in NONCONVEX.items():
        yield Model("nonconvex", name, _later(build, seed))
    for name, build in ORDINARY.items():
        yield Model("ordinary", name, _later(build, 0), {"time_limit": 10})


def _later(build: Callable[..., Any], *arguments: Any, **keywords: Any) -> Callable[[], Builder]:
    return lambda: partial(build, *arguments, **keywords)


def _as_typed(kind: str, seed: int) -> Any:
    return typings.build(kind, 20, seed, typed=True)[0]
