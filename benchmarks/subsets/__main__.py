"""Times proofs of best subsets to a gap of 1e-4, without the time for reading the model."""

import argparse
import math
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks.isolation import use_one_thread
from benchmarks.problems import models, readers
from benchmarks.problems.readers import Samples
from benchmarks.subsets import cluster
from benchmarks.timing import timed, warm_up
from pyomo_cc import solve_path

_LEAPS = """
d <- as.matrix(read.csv("{file}", header = FALSE)); n <- ncol(d)
t <- system.time(f <- leaps::regsubsets(d[, -n], d[, n], nvmax = {kappa}, really.big = TRUE))
cat(t[["elapsed"]], format(min(summary(f)$rss), digits = 12))
"""
_PARTS = ("squares", "logistic", "cluster")


def leaps(samples: Samples, kappa: int, seconds: float) -> tuple[float, float]:
    """Its seconds and its least sum of squares. Infinite if it is too slow, and NaN without R."""
    if not shutil.which("Rscript"):
        return math.nan, math.nan
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.csv")
        np.savetxt(file, np.c_[samples.features, samples.response], delimiter=",")
        command = ["Rscript", "-e", _LEAPS.format(file=file.as_posix(), kappa=kappa).strip()]
        try:
            ran = subprocess.run(command, capture_output=True, timeout=seconds, check=True)
        except subprocess.TimeoutExpired:
            return math.inf, math.nan
    taken, least = ran.stdout.split()[-2:]
    return float(taken), float(least)


def data_sets(data: Path) -> dict[str, Samples]:
    """Products and squares are of standardised columns. The last is synthetic."""
    hitters, rng = readers.read_regression(data, "hitters_numeric"), np.random.default_rng(0)
    x = (hitters.features - hitters.features.mean(axis=0)) / hitters.features.std(axis=0)
    x = np.c_[x, np.array([x[:, i] * x[:, j] for i in range(8) for j in range(i + 1)]).T]
    chain = np.cumsum(rng.normal(size=(300, 60)), axis=1) + 2 * rng.normal(size=(300, 60))
    response = chain @ rng.normal(size=60) + 12 * rng.normal(size=300)
    cells = readers.read_classes(data, "wdbc")
    return {
        "diabetes64": readers.read_regression(data, "diabetes64"),
        "hitters with products": Samples(x, hitters.response),
        "wdbc with squares": Samples(np.c_[cells.features, cells.features**2], cells.response),
        "random walks, 300 x 60": Samples(chain, response),
    }


def proven(model: pyo.ConcreteModel, **options: float) -> tuple[float, float, float]:
    """The seconds, the objective and the gap."""
    solve = partial(pyo.SolverFactory("cc_salm").solve, rel_gap=1e-4, **options)
    results, seconds = timed(lambda: solve(model))
    bound, best = results.problem.lower_bound, results.problem.upper_bound
    return seconds - results.solver.statistics.seconds["reading"], best, 1 - bound / best


def squares(data: Path, patience: float) -> None:
    for name, samples in data_sets(data).items():
        theirs = 0.0
        for kappa in range(5, 11):
            seconds, best, gap = proven(m := models.least_squares(samples, kappa))
            theirs, least = (
                leaps(samples, kappa, patience) if theirs < patience else (theirs, math.nan)
            )
            print(
                f"{name}, {kappa}: {seconds:.2f} s to a gap of {gap:.0e}; leaps {theirs:.2f} s, "
                f"whose value differs by {least / best - 1:.0e}",
                flush=True,
            )
        path, together = timed(partial(solve_path, m, m.limit, range(1, 11), rel_gap=1e-4))
        widest = max(1 - item.bound / item.objective for item in path)
        print(f"{name}, all sizes to {widest:.0e}: {together / seconds:.2f} times as long as 10")


def logistic(data: Path, seconds: float) -> None:
    for name in ("heart", "ionosphere", "wdbc", "spambase"):
        samples = readers.read_classes(data, name)
        for kappa in (3, 5, 10):
            taken, _, gap = proven(models.logistic(samples, kappa), time_limit=seconds)
            print(f"{name}, {kappa}: {taken:.1f} s, gap {gap:.2%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.subsets", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data")
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--seconds", type=float, default=30, help="for leaps, and for a logistic")
    parser.add_argument("--kappa", type=int, default=14, help="of diabetes64, on the executors")
    arguments = parser.parse_args()
    use_one_thread()
    warm_up()
    if "squares" in arguments.parts:
        squares(arguments.data, arguments.seconds)
    if "logistic" in arguments.parts:
        logistic(arguments.data, arguments.seconds)
    if "cluster" in arguments.parts:
        samples = readers.read_regression(arguments.data, "diabetes64")
        cluster.measure(partial(models.least_squares, samples, arguments.kappa))


if __name__ == "__main__":
    main()
