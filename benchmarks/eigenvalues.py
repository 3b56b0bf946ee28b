"""Sparse principal components and discriminants: the time to a proof, and the bounds' validity.

    python -m benchmarks.eigenvalues --data FOLDER     # FOLDER has covariances/ and sp500/
    python -m benchmarks.eigenvalues --random 500      # small models, against enumeration

Seconds are those of the processor, after the model has been read.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import scipy.linalg

from pyomo_cc import CardinalityConstraint
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.settings import Settings
from pyomo_cc.solve.trees import build_tree
from pyomo_cc.translate.model import translate
from pyomo_cc.tree.goal import NodeHeuristics

FORMULATIONS = ("sphere", "ball", "ratio", "norm", "shell", "negated", "scores")
KINDS = ("plain", "singular", "ties", "indefinite", "signs", "rows", "groups", "two limits")


@dataclass
class Instance:
    """The extreme of ``x'Ax / x'Bx`` over sparse vectors, times ``radius ** 2``."""

    a: np.ndarray
    b: np.ndarray
    limits: list[tuple[list[list[int]], int]]
    """The groups of variables that each limit counts, and its kappa."""
    formulation: str = "sphere"
    sense: int = pyo.maximize
    radius: float = 1.0
    signs: np.ndarray | None = None
    orthogonal_to: np.ndarray | None = None

    def model(self) -> Any:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.a)))
        x, square = list(m.x.values()), self.radius**2
        for variable, sign in zip(x, [] if self.signs is None else self.signs, strict=False):
            variable.bounds = (0 if sign > 0 else None, 0 if sign < 0 else None)
        top, bottom = _form(self.a, x), _form(self.b, x)
        if self.formulation == "scores":
            units = np.sqrt(self.b.diagonal())
            values, vectors = np.linalg.eigh(self.a / units / units[:, None])
            scores = (pyo.quicksum(v * units * x) for v in vectors.T)
            top = sum(float(w) * score**2 for w, score in zip(values, scores, strict=True))
        if self.formulation == "ratio":
            top = square * top / bottom
        else:
            rows = {
                "ball": bottom <= square,
                "norm": pyo.sqrt(bottom) == self.radius,
                "shell": (square / 4, bottom, square),
                "negated": 3 * square - 3 * bottom == 0,
            }
            m.size = pyo.Constraint(expr=rows.get(self.formulation, bottom == square))
        m.objective = pyo.Objective(expr=top, sense=self.sense)
        if self.orthogonal_to is not None:
            m.orthogonal = pyo.Constraint(expr=pyo.quicksum(self.orthogonal_to * x) == 0)
        for number, (groups, kappa) in enumerate(self.limits):
            entries = [[x[j] for j in group] if len(group) > 1 else x[group[0]] for group in groups]
            m.add_component(f"limit{number}", CardinalityConstraint(entries, kappa))
        return m

    def optima(self) -> dict[frozenset[int], float]:
        """Return the minimised objective at each support's eigenvector, if that is feasible."""
        size, found = len(self.a), {}
        inner = {"ball": 0.0, "shell": 0.25}.get(self.formulation, 1.0)
        subsets = (itertools.combinations(range(size), count + 1) for count in range(size))
        for support in map(frozenset, itertools.chain(*subsets)):
            if any(sum(bool(support & {*g}) for g in gs) > kappa for gs, kappa in self.limits):
                continue
            basis = np.eye(size)[:, sorted(support)] / np.sqrt(self.b.diagonal())[:, None]
            if self.orthogonal_to is not None:
                basis = basis @ scipy.linalg.null_space([self.orthogonal_to @ basis])
            if not basis.size:
                continue
            a, b = (basis.T @ matrix @ basis for matrix in (self.sense * self.a, self.b))
            values, vectors = scipy.linalg.eigh(a, b)
            signed = basis @ vectors[:, 0] * (0 if self.signs is None else self.signs)
            if not signed.min() < 0 < signed.max():
                found[support] = self.radius**2 * min(values[0], inner * values[0])
        return found


def _form(matrix: np.ndarray, x: list[Any]) -> Any:
    return pyo.quicksum(
        cell * x[i] * x[j]
        for i, row in enumerate(matrix.tolist())
        for j, cell in enumerate(row)
        if cell
    )


def draw(seed: int) -> Instance:
    """Return a small instance. Consecutive seeds go through all kinds and formulations."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, kappa = int(rng.integers(5, 10)), int(rng.integers(2, 5))
    data = rng.normal(size=(rng.integers(1, 4) if kind == "singular" else 2 * size, size))
    if kind == "ties":
        data = np.round(data)[:, rng.integers(size - 2, size=size)] + np.eye(2 * size, 1)
    a = data.T @ data - (kind == "indefinite") * 2 * size * np.eye(size)
    within = rng.normal(size=(2 * size, size))
    b = within.T @ within if rng.random() < 0.5 else np.eye(size)
    units = 10 ** (rng.integers(3) * rng.uniform(-1, 1, size))
    a, b = (matrix * units * units[:, None] for matrix in (a * 10 ** rng.uniform(-3, 3), b))
    singles = [[j] for j in range(size)]
    pairs = [list(range(j, min(j + 2, size))) for j in range(0, size, 2)]
    limits = {
        "groups": [(pairs[rng.integers(2) :], 1 + kappa // 4)],
        "two limits": [(singles, kappa), (pairs if rng.random() < 0.5 else singles[:4], 2)],
    }.get(kind, [(singles, kappa)])
    formulation = FORMULATIONS[seed % len(FORMULATIONS)]
    sense = pyo.maximize if formulation == "ball" or rng.random() < 0.6 else pyo.minimize
    signs = rng.choice([1, 1, 1, -1, 0], size) if kind == "signs" else None
    row = rng.normal(size=size) * units if kind == "rows" else None
    return Instance(a, b, limits, formulation, sense, 10 ** rng.uniform(-1, 1), signs, row)


def bounds_without_an_incumbent(instance: Instance) -> list[float]:
    """Return the tree's bound on the minimised objective after each node, with no point known."""
    problem = translate(instance.model()).problem
    presolved = PresolvedProblem.of(problem, np.full(problem.size, np.nan), simplify=True)
    bounds = []
    with mock.patch.object(NodeHeuristics, "solve_support"), np.errstate(all="ignore"):
        tree = build_tree(Run.of(presolved, Settings(), Resources()), "eigenvalues")
        while not tree.is_exhausted:
            tree.step(np.inf)
            bounds.append(presolved.objective(tree.bound.value))
    return bounds


def judge(instance: Instance) -> dict[str, bool]:
    """Solve with and without an incumbent, and compare the results with enumeration."""
    m, least = instance.model(), min(instance.optima().values())
    scale = instance.radius**2 * np.abs(instance.a.diagonal() / instance.b.diagonal()).max()
    results = pyo.SolverFactory("cc_salm").solve(m, rel_gap=0, time_limit=20)
    bound = results.problem.lower_bound if instance.sense > 0 else -results.problem.upper_bound
    is_optimal = abs(instance.sense * m.objective() - least) <= 2e-7 * abs(least) + 1e-11 * scale
    is_proven, alone = results.solver.is_proven, bounds_without_an_incumbent(instance)
    is_valid = is_optimal if is_proven else bound <= least + 1e-14 * scale
    return {
        "optimal": is_optimal,
        "proven": is_proven,
        "valid": is_valid,
        "valid without an incumbent": max(alone) <= least + 1e-14 * scale,
        "tight without an incumbent": alone[-1] >= least - 1e-9 * scale,
    }


def matrices(folder: Path | None) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a seeded correlation matrix, and the public ones in the folder."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(10, 100)) * (rng.random((10, 100)) < 0.2)
    yield (
        "factors",
        np.corrcoef((rng.normal(size=(300, 10)) @ loadings + rng.normal(size=(300, 100))).T),
    )
    for path in sorted(folder.glob("covariances/*.csv")) if folder else ():
        yield path.stem, np.loadtxt(path, delimiter=",")
    for path in folder.glob("sp500/Cov476.txt") if folder else ():
        covariance = np.loadtxt(path)
        sizes = np.sqrt(covariance.diagonal())
        yield "sp500", covariance / sizes / sizes[:, None]


def print_proofs(folder: Path | None, kappas: list[int], limit: float, signed: bool) -> None:
    print("| Matrix | Size | kappa | Variance | Gap | Nodes | Seconds |\n" + "| --- " * 7 + "|")
    for (name, a), kappa in itertools.product(matrices(folder), kappas):
        if kappa < (size := len(a)):
            limits, signs = [([[j] for j in range(size)], kappa)], np.full(size, signed)
            m, began = Instance(a, np.eye(size), limits, signs=signs).model(), time.process_time()
            results = pyo.SolverFactory("cc_salm").solve(m, rel_gap=0, time_limit=limit)
            statistics = results.solver.statistics
            seconds = time.process_time() - began - statistics.seconds["reading"]
            gap = f"{results.problem.upper_bound / m.objective() - 1:.2%}"
            cells = f"{m.objective():.6f}", "proven" if results.solver.is_proven else gap
            print(f"| {name}", size, kappa, *cells, statistics.nodes, f"{seconds:.2f} |", sep=" | ")


def print_validity(count: int) -> None:
    verdicts = [judge(draw(seed)) for seed in range(count)]
    print("| Kind | Models |", *(f"{key} |" for key in verdicts[0]))
    print("| --- " * (2 + len(verdicts[0])) + "|")
    for first, kind in enumerate(KINDS):
        own = verdicts[first :: len(KINDS)]
        print(f"| {kind} | {len(own)} |", *(f"{sum(v[key] for v in own)} |" for key in verdicts[0]))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="the folder of the public matrices")
    parser.add_argument("--kappas", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--time-limit", type=float, default=30.0)
    parser.add_argument("--nonnegative", action="store_true", help="allow no negative loading")
    parser.add_argument("--random", type=int, metavar="COUNT", help="judge small random models")
    arguments = parser.parse_args()
    if arguments.random:
        print_validity(arguments.random)
    else:
        print_proofs(arguments.data, arguments.kappas, arguments.time_limit, arguments.nonnegative)


if __name__ == "__main__":
    main()
