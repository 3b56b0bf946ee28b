"""Measures the two ways to choose kappa on nonconvex models: a minimised count, and a sweep.

"networks" finds the fewest input changes that take a random network to a target, beside greedy
selection. "sweeps" gives solve_path four times the mean time of one solve for eight kappas, beside
separate solves. Times are seconds on one thread.
"""

import argparse
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import MaxExpression

from benchmarks.isolation import use_one_thread
from benchmarks.nonconvex.families import FAMILIES
from pyomo_cc import CardinalityConstraint, solve_path
from pyomo_cc.modeling.declaration import read_declaration

# Each activation for NumPy, and for Pyomo.
ACTIVATIONS: dict[str, tuple[Callable, Callable]] = {
    "tanh": (np.tanh, pyo.tanh),
    "ReLU": (lambda z: np.maximum(z, 0), lambda z: MaxExpression((z, 0))),
}


def greedy_values(output: Callable, x: np.ndarray, steps: int) -> list[float]:
    """Change one more input at a time, by the best of some amounts, and list the outputs."""
    free, values = list(range(len(x))), []
    for _ in range(steps):
        moves = [(i, size) for i in free for size in np.linspace(-1, 1, 9)]
        points = np.array([x + size * np.eye(len(x))[i] for i, size in moves])
        best = int(output(points).argmin())
        x = points[best]
        free.remove(moves[best][0])
        values.append(float(output(x)))
    return values


def network(seed: int, activation: str, *, has_neurons: bool) -> tuple[Any, int]:
    """Return a model of the fewest changes, and the count that greedy selection needs."""
    rng, (in_numpy, in_pyomo) = np.random.default_rng(seed), ACTIVATIONS[activation]
    widths = [rng.integers(12, 31), *rng.integers(8, 21, 2), 1]
    layers = [
        (rng.normal(0, (2 / a) ** 0.5, (a, b)), rng.normal(0, 0.3, b)) for a, b in pairwise(widths)
    ]

    def output(x: np.ndarray) -> np.ndarray:
        for weights, biases in layers[:-1]:
            x = in_numpy(x @ weights + biases)
        return (x @ layers[-1][0] + layers[-1][1])[..., 0]

    x0 = max(rng.normal(size=(50, widths[0])), key=output)
    values = np.array([output(x0), *greedy_values(output, x0, rng.integers(3, 9))])
    target = values.min() + 0.02 * np.ptp(values)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(x0)), bounds=lambda _, i: (x0[i] - 1, x0[i] + 1))
    m.neurons, m.definitions, units = pyo.VarList(), pyo.ConstraintList(), list(m.x.values())
    for weights, biases in layers[:-1]:
        units = [in_pyomo(z) for z in np.array(units, dtype=object) @ weights + biases]
        for at in range(len(units) * has_neurons):
            m.definitions.add((neuron := m.neurons.add()) == units[at])
            units[at] = neuron
    last = np.array(units, dtype=object) @ layers[-1][0] + layers[-1][1]
    m.goal = pyo.Constraint(expr=last[0] <= target)
    m.count = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.few = CardinalityConstraint([m.x[i] - x0[i] for i in m.x], m.count)
    m.fewest = pyo.Objective(expr=m.count)
    return m, int(np.argmax(values <= target))


def networks(arguments: argparse.Namespace) -> None:
    """Print our count and that of greedy selection, for networks of four kinds in turn."""
    print("| Seed | Activation | A variable per neuron | Greedy | cc_salm | Seconds |")
    print("| --- " * 6 + "|")
    for seed in range(arguments.seed, arguments.seed + arguments.count):
        activation, has_neurons = list(ACTIVATIONS)[seed % 2], seed % 4 > 1
        (m, greedy), began = network(seed, activation, has_neurons=has_neurons), time.time()
        found = pyo.SolverFactory("cc_salm").solve(m, time_limit=arguments.time_limit).problem
        cells = activation, has_neurons, greedy, found.upper_bound, f"{time.time() - began:.1f}"
        print("|", " | ".join(map(str, (seed, *cells))), "|", flush=True)


def sweeps(arguments: argparse.Namespace) -> None:
    """Print how far each point of a sweep is from that of a separate solve."""
    print("| Family | Kappas | Seconds for the sweep | Excess over separate solves |")
    print("| --- " * 4 + "|")
    for family in arguments.families:
        m = FAMILIES[family](arguments.seed)
        first = max(read_declaration(m.limit).kappa - 5, 1)
        kappas, began = range(first, first + 8), time.time()
        alone = [solve_path(m, m.limit, [kappa])[0].objective for kappa in kappas]
        seconds = 4 * (time.time() - began) / len(kappas)
        path = solve_path(m, m.limit, kappas, time_limit=seconds)
        excess = [
            "no point"
            if item.objective is None
            else f"{int(m.objective.sense) * (item.objective - own) / abs(own):.1%}"
            for item, own in zip(path, alone, strict=True)
            if own is not None
        ]
        print(f"| {family} | {first} to {first + 7} | {seconds:.0f} |", *excess, "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.nonconvex.choosing", description=__doc__)
    parser.add_argument("part", choices=("networks", "sweeps"))
    parser.add_argument("--seed", type=int, default=0, help="the first, of the networks")
    parser.add_argument("--count", type=int, default=30, help="of the networks")
    parser.add_argument("--time-limit", type=float, default=20, help="for each network")
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    arguments = parser.parse_args()
    use_one_thread()
    (networks if arguments.part == "networks" else sweeps)(arguments)


if __name__ == "__main__":
    main()
