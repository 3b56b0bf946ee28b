"""Sparse fits with far more columns than rows, beside el0ps where that is installed.

The design is the one that L0BnB and el0ps are published with. Each model is solved with a price on
the count, and then with its best count as the limit. Times are CPU seconds on one thread. Ours are
split into reading the model and solving it, and those of el0ps leave out its compilation.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from threadpoolctl import threadpool_limits

from benchmarks.isolation import peak_mib
from pyomo_cc import CardinalityConstraint

GAP = 1e-4
# For squares and for the logistic loss: the ridge and the price, for each 200 rows.
WEIGHTS = {False: (20.0, 25.0), True: (5.0, 5.0)}


def data(rows: int, columns: int, correlation: float, seed: int) -> tuple[Any, Any]:
    """Return correlated columns, and a response of five of them at a signal-to-noise ratio of 5."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        features[:, j] = (
            correlation * features[:, j - 1] + (1 - correlation**2) ** 0.5 * features[:, j]
        )
    signal = features[:, np.linspace(0, columns - 1, 5).astype(int)].sum(axis=1)
    return features, signal + rng.normal(size=rows) * signal.std() / 5**0.5


def build(features: Any, y: Any, ridge: float, *, is_logistic: bool) -> Any:
    """Return the fit with its ridge, and without a limit."""
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(features.shape[1]))
    columns = list(m.b.values())
    fits = [sum(a * b for a, b in zip(row, columns, strict=True)) for row in features.tolist()]
    pairs = zip(fits, y.tolist(), strict=True)
    losses = (pyo.log(1 + pyo.exp(-t * f)) if is_logistic else (f - t) ** 2 / 2 for f, t in pairs)
    m.fit = pyo.Expression(expr=sum(losses) + ridge * sum(b**2 for b in columns))
    return m


def ours(m: Any, seconds: float) -> str:
    """Solve the model, and return its cells of the table."""
    began = time.process_time()
    results = pyo.SolverFactory("cc_salm").solve(m, rel_gap=GAP, time_limit=seconds)
    spent, stages = time.process_time() - began, results.solver.statistics.seconds
    reading = spent * stages["reading"] / sum(stages.values())
    gap = 1 - results.problem.lower_bound / results.problem.upper_bound
    return (
        f"{results.problem.upper_bound:.6g}, gap {gap:.2%}, {reading:.2f} + {spent - reading:.2f} s"
    )


def by_el0ps(
    features: Any, y: Any, ridge: float, price: float, seconds: float, *, is_logistic: bool
) -> str:
    """Solve the priced problem with el0ps, and return its cell of the table."""
    try:
        from el0ps.compilation import compiled_clone
        from el0ps.datafit import Leastsquares, Logistic
        from el0ps.penalty import L2norm
        from el0ps.solver import BnbSolver
    except ImportError:
        return "not installed"
    parts = (
        compiled_clone((Logistic if is_logistic else Leastsquares)(y)),
        compiled_clone(L2norm(ridge)),
    )
    features = np.asfortranarray(features)
    BnbSolver(node_limit=5).solve(*parts, features, price)  # which compiles it
    began, solver = time.process_time(), BnbSolver(relative_gap=GAP, time_limit=seconds)
    # Its own result leaves out the bound, which the tree's result has.
    solver.package_results = lambda _, of_the_tree: of_the_tree
    result = solver.solve(*parts, features, price)
    gap = max(1 - result.bound / result.objective, 0.0)
    return f"{result.objective:.6g}, gap {gap:.2%}, {time.process_time() - began:.2f} s"


def rows_of_table(arguments: argparse.Namespace) -> Iterator[list[object]]:
    """Yield a row for each width and loss."""
    for columns in arguments.columns:
        features, response = data(arguments.rows, columns, arguments.correlation, arguments.seed)
        for is_logistic in (loss == "logistic" for loss in arguments.losses):
            ridge, price = (weight * arguments.rows / 200 for weight in WEIGHTS[is_logistic])
            y, began = np.sign(response) if is_logistic else response, time.process_time()
            m = build(features, y, ridge := ridge * arguments.ridge, is_logistic=is_logistic)
            built = time.process_time() - began
            m.count = pyo.Var(domain=pyo.NonNegativeIntegers)
            m.few = CardinalityConstraint(m.b, m.count)
            m.cost = pyo.Objective(expr=m.fit + price * m.count)
            priced = ours(m, arguments.time_limit)
            m.count.fix()
            for b in m.b.values():
                b.set_value(None)
            limited, peak = ours(m, arguments.time_limit), peak_mib()
            peer = by_el0ps(
                features, y, ridge, price, arguments.time_limit, is_logistic=is_logistic
            )
            loss = "logistic" if is_logistic else "squares"
            yield [columns, loss, f"{built:.1f}", priced, limited, f"{peak:.0f}", peer]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.wide", description=__doc__)
    add = parser.add_argument
    add("--columns", type=int, nargs="+", default=[1000, 3000, 10_000, 30_000])
    add("--rows", type=int, default=200)
    add("--losses", nargs="+", choices=("squares", "logistic"), default=["squares", "logistic"])
    add("--correlation", type=float, default=0.3, help="of neighbouring columns")
    add("--ridge", type=float, default=1.0, help="a factor on the ridge")
    add("--seed", type=int, default=0)
    add("--time-limit", type=float, default=30)
    arguments = parser.parse_args()
    warm_up = build(*data(20, 600, 0.0, 0), 1.0, is_logistic=False)  # which imports the solver
    warm_up.cost, warm_up.few = pyo.Objective(expr=warm_up.fit), CardinalityConstraint(warm_up.b, 1)
    ours(warm_up, 1.0)
    print("| Columns | Loss | Pyomo's build | With a price | Under a limit | MiB so far | el0ps |")
    print("| --- " * 7 + "|")
    with threadpool_limits(1):
        for row in rows_of_table(arguments):
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
