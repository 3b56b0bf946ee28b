"""Small random models, and a judge of them that knows nothing of the package."""

import itertools
import os
import random
import shutil
import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pyomo_cc import CardinalityConstraint

FEATURES = ("short", "magnitude", "at_least", "expressions", "groups", "overlap", "forced")
COMBINATIONS = [
    combination
    for size in range(len(FEATURES) + 1)
    for combination in itertools.combinations(FEATURES, size)
    if "magnitude" in combination or "at_least" not in combination
]
SIZE = 4


@dataclass
class Limit:
    groups: list  # per entry, the (variable, offset) of each member x[variable] - offset
    kappa: int
    magnitudes: list
    at_least: int

    def holds(self, x, tol):
        sizes = [max(abs(x[v] - offset) for v, offset in group) for group in self.groups]
        nonzero = [(s, least) for s, least in zip(sizes, self.magnitudes, strict=True) if s > tol]
        large_enough = all(size >= least - tol for size, least in nonzero)
        return large_enough and self.at_least <= len(nonzero) <= self.kappa

    def boxes(self):
        """Every way to satisfy the limit, as a list of (variable, lower, upper)."""
        states = []
        for group, least in zip(self.groups, self.magnitudes, strict=True):
            states.append([(0, [(v, offset, offset) for v, offset in group])])
            if not least:
                states[-1].append((1, []))
            for v, offset in group if least else ():
                states[-1].append((1, [(v, offset + least, np.inf)]))
                states[-1].append((1, [(v, -np.inf, offset - least)]))
        return [
            [cut for _, cuts in choice for cut in cuts]
            for choice in itertools.product(*states)
            if self.at_least <= sum(count for count, _ in choice) <= self.kappa
        ]


class Case:
    """min cost'x subject to row'x <= budget, bounds, and limits with the given features."""

    def __init__(self, features, seed):
        self.rng = rng = random.Random(f"{features} {seed}")
        self.cost = [rng.uniform(-1, 0.7) for _ in range(SIZE)]
        self.row = [rng.uniform(0.3, 1) for _ in range(SIZE)]
        self.budget = rng.uniform(1.5, 2.5)
        ranges = [(-1.5, 2), (-2, 1), (-2, 0), (0, 1.5)] if "short" in features else [(0, 2)] * 4
        self.bounds = rng.sample(ranges, SIZE)
        self.fixed = {}
        if "forced" in features:
            v = rng.choice([v for v in range(SIZE) if self.bounds[v][1] > 0])
            if rng.random() < 0.5:
                self.fixed[v] = 0.75
            else:
                self.bounds[v] = (0.25, 2)
        self.limits = [self._limit(features, list(range(SIZE)))]
        if "overlap" in features:
            self.limits.append(self._limit(features, rng.sample(range(SIZE), 3)))

    def _limit(self, features, variables):
        rng = self.rng
        offsets = [0, 0.5, 0.75] if "expressions" in features else [0]
        groups = [[(v, rng.choice(offsets))] for v in variables]
        if "expressions" in features:
            groups[0] = [(variables[0], 0.5)]
        if "groups" in features:
            groups[0] += groups.pop()
            groups[1] += groups[0][:1] if rng.random() < 0.5 else []
        sizes = [0.5, 0.75, 1.25, 1.75] + [0] * ("at_least" not in features)
        magnitudes = [rng.choice(sizes) if "magnitude" in features else 0 for _ in groups]
        kappa = rng.randint(max(1, len(groups) - 2), len(groups) - 1)
        at_least = rng.randint(1, kappa) if "at_least" in features else 0
        return Limit(groups, kappa, magnitudes, at_least)

    def model(self, x=None):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(SIZE), bounds=lambda m, v: self.bounds[v])
        for v in range(SIZE) if x is not None else ():
            m.x[v].set_value(float(x[v]), skip_validation=True)
        for v, number in self.fixed.items():
            m.x[v].fix(number)
        m.cost = pyo.Objective(expr=sum(c * m.x[v] for v, c in enumerate(self.cost)))
        m.budget = pyo.Constraint(
            expr=sum(a * m.x[v] for v, a in enumerate(self.row)) <= self.budget
        )

        @m.CardinalityConstraint(range(len(self.limits)))
        def limit(m, k):
            given = self.limits[k]
            groups = [[m.x[v] - offset for v, offset in group] for group in given.groups]
            return {
                "vars": [group if len(group) > 1 else group[0] for group in groups],
                "kappa": given.kappa,
                "min_magnitude": given.magnitudes,
                "at_least": given.at_least,
            }

        return m

    def holds(self, x, tol=1e-6):
        return all(limit.holds(x, tol) for limit in self.limits)

    def boxes(self):
        """The boxes whose union is the set that the bounds and the limits allow."""
        boxes = set()
        for choice in itertools.product(*(limit.boxes() for limit in self.limits)):
            box = [(self.fixed[v],) * 2 if v in self.fixed else self.bounds[v] for v in range(SIZE)]
            for v, lower, upper in itertools.chain(*choice):
                box[v] = (max(box[v][0], lower), min(box[v][1], upper))
            if all(lower <= upper for lower, upper in box):
                boxes.add(tuple(box))
        return sorted(boxes)

    @cached_property
    def optimum(self):
        """The best objective and its point, by one LP per box; (None, None) if there is none."""
        best, point = np.inf, None
        for box in self.boxes():
            if sum(min(c * lo, c * up) for c, (lo, up) in zip(self.cost, box, strict=True)) < best:
                result = linprog(self.cost, [self.row], [self.budget], bounds=box)
                if result.status == 0 and result.fun < best:
                    best, point = result.fun, result.x
        return (None, None) if point is None else (best, point)

    def grid_points(self, count):
        """Points within the bounds, many with entries at zero or just at their magnitudes."""
        boxes = self.boxes()
        for _ in range(count):
            inside = boxes and self.rng.random() < 0.5
            x = []
            for v, (lower, upper) in enumerate(self.rng.choice(boxes) if inside else self.bounds):
                grid = [lower, upper, *(g for g in (0, 0, 0.25, 0.5, 0.75) if lower <= g <= upper)]
                x.append(self.fixed.get(v, self.rng.choice(grid)))
            yield x


@pytest.fixture(params=COMBINATIONS, ids=lambda f: "+".join(f) or "plain")
def case(request):
    """The first model drawn with these features that has a feasible point."""
    drawn = (Case(request.param, seed) for seed in itertools.count())
    return next(case for case in drawn if case.optimum[0] is not None)


@pytest.fixture
def nlp_solver():
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    return pyo.SolverFactory("ipopt", executable=shutil.which("pounce", path=path))


@pytest.fixture
def m():
    """Four variables in [0, 1] that the objective would all raise, the later ones more."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1), initialize=0.0)
    m.gain = pyo.Objective(expr=sum((i + 1) * m.x[i] for i in m.x), sense=pyo.maximize)
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 10)
    return m


@pytest.fixture
def limited(m):
    m.k = pyo.Param(mutable=True, initialize=2)
    m.limit = CardinalityConstraint(m.x, m.k)
    return m
