"""D- and A-optimal designs: times to a proof, a comparison with Fedorov's exchange, and small
random designs against enumeration.

    python -m benchmarks.designs proofs exchange enumeration
"""

import argparse
import itertools
import resource
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cc import CardinalityConstraint, log_det, trace_inverse

PRIOR = 0.01


def design(terms: Any, prior: Any, kappa: int, criterion: Any, **weights: Any) -> Any:
    """Return the model that minimises the loss of ``prior + sum w[k] terms[k]``."""
    m, order = pyo.ConcreteModel(), range(len(prior))
    m.w = pyo.Var(range(len(terms)), **{"bounds": (0, 1), **weights})

    def cell(i: int, j: int) -> Any:
        pairs = zip(terms[:, i, j].tolist(), m.w.values(), strict=True)
        return pyo.quicksum(a * w for a, w in pairs) + float(prior[i, j])

    value = criterion([[cell(i, j) for j in order] for i in order])
    m.loss = pyo.Objective(expr=-value if criterion is log_det else value)
    m.few = CardinalityConstraint(m.w, kappa)
    return m


class SmallDesign:
    """A random design with whole weights at its optimum, so that enumeration can judge it."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        count, order = rng.integers(5, 8), rng.integers(2, 5)
        self.kappa, self.criterion = int(rng.integers(2, 5)), (log_det, trace_inverse)[seed % 2]
        self.kind = ("continuous", "binary", "integer")[seed % 3]
        # Sparse candidates make many supports singular.
        factors = rng.normal(size=(count, order, rng.integers(1, 3)))
        factors *= rng.random(factors.shape) < 0.75
        self.terms = factors @ factors.transpose(0, 2, 1)
        self.prior = np.diag(rng.choice([0.0, 0.01, 1.0]) * (rng.random(order) < 0.8))
        self.units = 10.0 ** (rng.integers(-4, 5, order) * rng.integers(2))
        self.costs = rng.integers(1, 4, count) * (self.kind != "continuous")
        self.budget = int(rng.integers(4, 10))

    def model(self) -> Any:
        """Return the Pyomo model, with the parameters in their own units."""
        domain = {"continuous": pyo.Reals, "binary": pyo.Binary, "integer": pyo.Integers}[self.kind]
        scale, bounds = np.outer(self.units, self.units), (0, 1 + (self.kind == "integer"))
        data = self.terms * scale, self.prior * scale, self.kappa, self.criterion
        m = design(*data, domain=domain, bounds=bounds)
        if self.costs.any():
            spent = sum(int(cost) * w for cost, w in zip(self.costs, m.w.values(), strict=True))
            m.budget = pyo.Constraint(expr=spent <= self.budget)
        return m

    def losses(self) -> tuple[Any, Any]:
        """Return all whole weights that are feasible and give a definite matrix, and their loss."""
        levels = range(2 + (self.kind == "integer"))
        w = np.array(list(itertools.product(levels, repeat=len(self.terms))))
        w = w[((w > 0).sum(axis=1) <= self.kappa) & (w @ self.costs <= self.budget)]
        matrices = self.prior + np.tensordot(w, self.terms, 1)
        is_definite = np.linalg.eigvalsh(matrices)[:, 0] > 1e-12
        w, matrices = w[is_definite], matrices[is_definite]
        if self.criterion is log_det:
            return w, -np.linalg.slogdet(matrices)[1] - 2 * np.log(self.units).sum()
        return w, np.linalg.inv(matrices).diagonal(axis1=1, axis2=2) @ self.units**-2

    def verdict(self) -> str:
        """Solve it, and return "proven", "infeasible", "open" or "wrong"."""
        best = self.losses()[1].min(initial=np.inf)
        results = pyo.SolverFactory("cc_salm").solve(self.model(), rel_gap=1e-7, time_limit=10)
        if results.solver.termination_condition == "infeasible":
            return "infeasible" if best == np.inf else "wrong"
        lower, upper = results.problem.lower_bound, results.problem.upper_bound
        if best == np.inf:
            return "open" if upper == np.inf else "wrong"
        if not lower - (slack := 1e-7 * abs(best) + 1e-12) <= best <= upper + slack:
            return "wrong"
        return "proven" if upper - lower <= 20 * slack else "open"


def fedorov(rows: Any, kappa: int, rng: np.random.Generator) -> float:
    """Return the log determinant at which the best exchanges from a random design end."""
    chosen = rng.choice(len(rows), kappa, replace=False)
    while True:
        matrix = PRIOR * np.eye(rows.shape[1]) + rows[chosen].T @ rows[chosen]
        solved = np.linalg.solve(matrix, rows.T)
        own = np.einsum("ij,ji->i", rows, solved)
        ratios = np.outer(1 - own[chosen], 1 + own) + (rows[chosen] @ solved) ** 2
        ratios[:, chosen] = 0.0
        if ratios.max() <= 1 + 1e-9:
            return float(np.linalg.slogdet(matrix)[1])
        leaving, entering = np.unravel_index(ratios.argmax(), ratios.shape)
        chosen[leaving] = entering


def solved(shape: tuple[int, int, int], criterion: Any, seed: int, seconds: float) -> Any:
    """Solve a design on normal data, print its row of the table, and return the data."""
    rows = np.random.default_rng(seed).normal(size=shape[:2])
    m = design(rows[:, :, None] * rows[:, None], PRIOR * np.eye(shape[1]), shape[2], criterion)
    began = time.process_time()
    found = pyo.SolverFactory("cc_salm").solve(m, rel_gap=1e-6, time_limit=seconds).problem
    loss, bound = found.upper_bound, found.lower_bound
    print(
        f"| {shape} | {criterion.__name__} | {loss:.6f} | {bound:.6f} | "
        f"{(loss - bound) / abs(loss):.2%} | {time.process_time() - began:.1f} |"
    )
    return rows


def main() -> None:
    """Run the parts that the command line names, and print their tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["proofs", "exchange", "enumeration"])
    parser.add_argument("--seconds", type=float, default=30, help="the time limit of a solve")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=300, help="the number of small designs")
    parser.add_argument("--kappa", type=int, default=40, help="that of the part 'exchange'")
    given = parser.parse_args()
    if {"proofs", "exchange"} & set(given.parts):
        print("| Candidates, parameters, kappa | Criterion | Loss | Bound | Gap | Seconds |")
        print("| --- " * 6 + "|")
    if "proofs" in given.parts:
        for shape in ((100, 6, 12), (200, 8, 16), (500, 6, 20)):
            for criterion in (log_det, trace_inverse):
                solved(shape, criterion, given.seed, given.seconds)
    if "exchange" in given.parts:
        rows = solved((2000, 20, given.kappa), log_det, given.seed, given.seconds)
        best = max(fedorov(rows, given.kappa, np.random.default_rng(run)) for run in range(20))
        print(f"| the same | best of 20 runs of Fedorov's exchange | {-best:.6f} | | | |")
        print(f"\nPeak memory: {resource.getrusage(0).ru_maxrss / 2**20:.2f} GiB")
    if "enumeration" in given.parts:
        seeds = range(given.seed, given.seed + given.count)
        verdicts = {seed: SmallDesign(seed).verdict() for seed in seeds}
        print("\n| Against enumeration | Designs | Seeds |\n| --- | --- | --- |")
        for kind in ("proven", "infeasible", "open", "wrong"):
            own = [seed for seed, verdict in verdicts.items() if verdict == kind]
            print(f"| {kind} | {len(own)} | {own if kind in ('open', 'wrong') else ''} |")


if __name__ == "__main__":
    main()
