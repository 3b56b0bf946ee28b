"""The measurements on generated models: scale, a cluster, a desk, translation and tagging."""

import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import pyomo.environ as pyo

from benchmarks.cases import Builder
from benchmarks.isolation import Measurement, peak_mib, run_isolated
from benchmarks.problems import synthetic
from benchmarks.records import Record
from benchmarks.timing import measure_solve, solve_with_cc_salm, timed, warm_up
from pyomo_cc.interface.diagnostics.diagnosis import diagnose
from pyomo_cc.translate.model import translate

HARD_STOP = 180.0
REPEATS = 3


def run_part(part: str) -> Iterator[Record]:
    for family, instance, measure in PARTS[part]():
        yield run_isolated(measure, Record(part, family, instance), HARD_STOP, fresh=True)


def _scale() -> Iterator[tuple[str, str, Measurement]]:
    for family, named in (("factor variables", False), ("factor expressions", True)):
        for assets in (500, 5000, 100_000):
            yield family, str(assets), partial(_measure_factor_model, assets, named)
    yield "planted regression", "500 x 5000", _measure_recovery


def _cluster() -> Iterator[tuple[str, str, Measurement]]:
    yield "32 starts", "no workers", partial(_measure_starts, 0)
    yield "32 starts", "two workers", partial(_measure_starts, 2)


def _desk() -> Iterator[tuple[str, str, Measurement]]:
    yield "desk", "limit", partial(_measure_desk, True)
    yield "desk", "no limit", partial(_measure_desk, False)


def _translation() -> Iterator[tuple[str, str, Measurement]]:
    for name in synthetic.TRANSLATION_CASES:
        yield "dense", name, _measure_translation


def _tagging() -> Iterator[tuple[str, str, Measurement]]:
    yield "dense", "quadratic 400", _measure_tagging


PARTS = {
    "scale": _scale,
    "cluster": _cluster,
    "desk": _desk,
    "translation": _translation,
    "tagging": _tagging,
}


def _solve(build: Builder, blank: Record) -> tuple[Record, pyo.ConcreteModel]:
    warm_up()
    record, model = measure_solve(build, solve_with_cc_salm, blank)
    return replace(record, peak_mib=peak_mib()), model


def _measure_factor_model(assets: int, named_expressions: bool, blank: Record) -> Record:
    build = synthetic.factor_portfolio(assets, named_expressions=named_expressions)
    return _solve(build, blank)[0]


def _measure_recovery(blank: Record) -> Record:
    build, planted = synthetic.planted_regression()
    record, model = _solve(build, blank)
    return replace(record, recovered_share=statistics.mean(bool(model.x[j].value) for j in planted))


def _measure_starts(workers: int, blank: Record) -> Record:
    """The workers are up before the clock starts, as a cluster's are."""
    warm_up()
    with ProcessPoolExecutor(workers or 1, get_context("spawn"), warm_up) as pool:
        list(pool.map(time.sleep, [1] * workers))
        solve = partial(solve_with_cc_salm, starts=32, executor=pool if workers else None)
        return measure_solve(synthetic.dense_logistic(columns=100, kappa=25), solve, blank)[0]


def _measure_desk(is_limited: bool, blank: Record) -> Record:
    build_limited = synthetic.desk_portfolio()

    def build() -> pyo.ConcreteModel:
        model = build_limited()
        if not is_limited:
            model.limit.deactivate()
        return model

    return _solve(build, blank)[0]


def _measure_translation(blank: Record) -> Record:
    translate(synthetic.dense_logistic(rows=5, columns=3)())
    build = synthetic.TRANSLATION_CASES[blank.instance]()

    def both_times() -> tuple[float, float]:
        model, build_seconds = timed(build)
        return build_seconds, timed(lambda: translate(model))[1]

    builds, translations = zip(*(both_times() for _ in range(REPEATS)), strict=True)
    return replace(
        blank,
        outcome="measured",
        seconds=statistics.median(translations),
        build_seconds=statistics.median(builds),
    )


def _measure_tagging(blank: Record) -> Record:
    record, model = _solve(synthetic.dense_quadratic(), blank)
    if not record.is_feasible:
        return record
    translation = translate(model)
    x = translation.lift(translation.current_values())
    times = [timed(lambda: diagnose(translation, x))[1] for _ in range(REPEATS)]
    return replace(record, tagging_seconds=statistics.median(times))
