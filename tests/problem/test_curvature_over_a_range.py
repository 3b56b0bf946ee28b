"""Curvature and monotonicity that hold only within the bounds are found, and are never wrong."""

import itertools
import operator
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression
from scipy.optimize import brentq

from pyomo_cc import CardinalityConstraint
from pyomo_cc.functions.enclosure import derivative_signs
from pyomo_cc.functions.intervals import Range
from pyomo_cc.functions.univariate import Univariates
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.presolve.single_forms import invert_rows
from pyomo_cc.presolve.steps import presolve
from pyomo_cc.problem.convexity import Convexity, is_convex
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.settings import Settings
from pyomo_cc.solve.trees import Trees
from pyomo_cc.translate.model import translate
from pyomo_cc.tree.goal import NodeHeuristics

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

INF = np.inf
# A term, a range on which it is convex, and one on which it is not.
TERMS = {
    "pole": (lambda t: 1 / (3 - t), (-INF, 2.9), (0, 3.001)),
    "queue": (lambda t: t / (3 - t), (0, 2.999), (0, 4)),
    "saturation": (lambda t: -t / (0.3 + t), (0, INF), (-0.31, INF)),
    "saturation as a product": (lambda t: -t * (0.3 + t) ** -1, (0, INF), (-1, 1)),
    "t exp(t)": (lambda t: t * pyo.exp(t), (-2, INF), (-2.001, INF)),
    "t exp(-t)": (lambda t: -t * pyo.exp(-t), (-INF, 2), (0, 2.001)),
    "tanh": (lambda t: -pyo.tanh(t), (0, INF), (-1e-6, 1)),
    "log cosh": (lambda t: pyo.log(pyo.cosh(t - 1)), (-INF, INF), None),
    "travel time": (lambda t: t * (1 + (t / 3) ** 4), (0, INF), (-0.01, 1)),
    "cubic": (lambda t: t**3 - 3 * t**2, (1, INF), (0.999, 5)),
    "product": (lambda t: t * (t - 1) * (t - 2), (1, 9), (0.999, 9)),
    "quartic": (lambda t: t**4 - t**3 + t**2, (-9, 9), None),
    "square and wave": (lambda t: t**2 + pyo.sin(t), (-INF, INF), None),
    "wave": (lambda t: -pyo.sin(t), (0, 3.14), (0, 3.15)),
    "sigmoid": (lambda t: -1 / (1 + pyo.exp(-t)), (0, 50), (-0.001, 50)),
    "share": (lambda t: -pyo.exp(t) / (1 + pyo.exp(t)), (0, INF), (-0.001, 50)),
    "cauchy": (lambda t: pyo.log(1 + t**2), (-1, 1), (-1, 1.001)),
    "two branches": (lambda t: t * t**-3, (0.5, 1), (-1, 1)),
    "even pole": (lambda t: t**-2, (-1, -0.1), (-1, 1)),
    "narrow dent": (lambda t: t**2 + 1e-7 * pyo.exp(-1e8 * (t - 0.3) ** 2), None, (0, 1)),
    "steep": (lambda t: pyo.exp(t) - t**2, (0.7, 100), (0, 100)),
}


def summed(term, ends, count=1, unit=1.0):
    """Return a model whose objective sums the term over variables that are in this unit."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=[end * unit for end in ends])
    m.cost = pyo.Objective(expr=sum(term(x / unit) for x in m.x.values()))
    return m


def is_shown(m):
    return is_convex(presolve(translate(m).problem, literal=True).problem)


@pytest.mark.parametrize(("count", "unit"), [(1, 1.0), (12, 0.3048)])
@pytest.mark.parametrize("name", TERMS)
def test_a_term_is_convex_on_one_range_and_not_on_another(name, count, unit):
    term, inside, beyond = TERMS[name]
    assert not inside or is_shown(summed(term, inside, count, unit))
    assert not beyond or not is_shown(summed(term, beyond, count, unit))


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul])
def test_rounding_is_outwards_even_where_it_underflows_or_overflows(operation):
    rng = np.random.default_rng(0)
    ends = rng.normal(size=(2, 2, 300)) * 10.0 ** rng.choice([-200, 0, 0, 200], (2, 2, 300))
    first, second = np.sort(ends, axis=1)
    found = operation(Range(*first), Range(*second))
    for a, b in itertools.product(first, second):
        for low, x, y, high in np.c_[found.low, a, b, found.high].tolist():
            assert low <= operation(Fraction(x), Fraction(y)) <= high


@pytest.mark.parametrize(("budget", "is_convex_there"), [(1.9, True), (4, False)])
def test_the_bounds_that_the_rows_imply_count(budget, is_convex_there):
    m = summed(lambda t: -t * pyo.exp(-t), (0, INF), 4)
    m.budget, m.few = (
        pyo.Constraint(expr=sum(m.x.values()) <= budget),
        CardinalityConstraint(m.x, 2),
    )
    presolved = PresolvedProblem.of(translate(m).problem, np.full(4, np.nan), simplify=True)
    assert Trees(Run.of(presolved, Settings(), Resources())).is_convex == is_convex_there


def test_a_range_may_end_at_a_pole():
    assert is_shown(summed(lambda t: t / (3.7 - t), (0, 3.7), 30))


def test_terms_that_are_convex_only_together_are_not_called_so_until_they_are_joined():
    m = summed(lambda t: t**2 - t**3 / 3, (0, 1))
    assert not is_convex(translate(m).problem)
    assert is_shown(m)


def test_a_square_that_the_quadratic_needs_is_not_joined():
    m = summed(lambda t: (t + 1) ** 3 - 3 * (t + 1) ** 2 + t**2, (0, 1), 2)
    m.cost.expr += 2 * m.x[0] * m.x[1]
    assert is_shown(m)


def hinge(t):
    return MaxExpression((t, 0))


SEVERAL = {
    "parallel forms": (lambda x, y, p: (y + 0.7 * p) / (9 - 0.3 * y - 0.21 * p), True),
    "nearly parallel": (lambda x, y, p: (y + 0.7 * p) / (9 - 0.3 * y - 0.2100001 * p), False),
    "square over a form": (lambda x, y, p: (x - y) ** 2 / p, True),
    "as a product": (lambda x, y, p: x * (x / p) - (-(y**2)) / (p + y), True),
    "over either sign": (lambda x, y, p: p**2 / x, False),
    "entropy": (lambda x, y, p: 2 * y * pyo.log(y / (3 * p)), True),
    "entropy inverted": (lambda x, y, p: -y * pyo.log(p / y), True),
    "entropy in two": (lambda x, y, p: 2 * y * pyo.log(y) - 2 * y * pyo.log(p), True),
    "entropy factored": (lambda x, y, p: y * (pyo.log(y) - pyo.log(p) - 1), True),
    "unequal weights": (lambda x, y, p: y * pyo.log(y) - 2 * y * pyo.log(p), False),
    "congestion": (lambda x, y, p: y * (1 + 0.15 * (y / (2 + p)) ** 4), True),
    "powers": (lambda x, y, p: y**5 / p**4, True),
    "powers of another degree": (lambda x, y, p: y**3 / p**4, False),
    "rate": (lambda x, y, p: -p * pyo.log(1 + 3 * y / p), True),
    "rate with noise": (lambda x, y, p: -p * pyo.log(1 + 3 * y / (p + 1)), False),
    "production": (lambda x, y, p: -((y + 1) ** 0.3) * p**0.7, True),
    "increasing returns": (lambda x, y, p: -((y + 1) ** 0.4) * p**0.7, False),
    "resistors": (lambda x, y, p: -y * p / (y + p), True),
    "three forms": (lambda x, y, p: y**3 / (p * (x + 2)), False),
    "norm": (lambda x, y, p: pyo.sqrt((x - y) ** 2 + p**2 + 1), True),
    "norm of products": (lambda x, y, p: pyo.sqrt((x - y) * (x - y) + p * p), True),
    "norm of a matrix": (lambda x, y, p: pyo.sqrt(x * x + x * y + y * y), True),
    "norm of hinges": (lambda x, y, p: pyo.sqrt(hinge(x - y) ** 2 + hinge(p - 1) ** 2), True),
    "inside a disc": (lambda x, y, p: 1 / (9 - x**2 - y**2), True),
    "across its edge": (lambda x, y, p: 1 / (4 - x**2 - y**2), False),
    "composed": (lambda x, y, p: (y / (3 - y) + p) ** 2 - pyo.tanh(pyo.sqrt(y) + p), True),
}


@pytest.mark.parametrize("count", [1, 25])
@pytest.mark.parametrize("name", SEVERAL)
def test_terms_of_several_variables_keep_their_values_and_get_their_curvature(name, count):
    (term, convex), m, rng = SEVERAL[name], pyo.ConcreteModel(), np.random.default_rng(0)
    m.x, m.y, m.p = (pyo.Var(range(5), bounds=ends) for ends in ((-1, 1), (0, 2), (0.1, 3)))
    picks = rng.integers(5, size=(count, 3)).tolist()
    m.cost = pyo.Objective(expr=sum(term(m.x[i], m.y[j], m.p[k]) for i, j, k in picks))
    translation = translate(m)
    assert is_convex(translation.problem) == convex
    for variable in translation.variables:
        variable.set_value(rng.uniform(*variable.bounds))
    found = translation.problem.functions.at(translation.current_values()).values[0]
    assert found == pytest.approx(pyo.value(m.cost), rel=1e-12)


@pytest.mark.parametrize(
    "loss",
    [
        lambda t: hinge(t) ** 2,
        lambda t: MinExpression((0, -t)) ** 2,
        lambda t: hinge(t) * hinge(t),
        lambda t: pyo.Expr_if(t >= 0, t, 0) ** 2,
    ],
)
def test_a_squared_hinge_needs_no_variable(loss):
    problem = translate(summed(lambda t: loss(2 * t - 1), (-5, 5), 2)).problem
    assert problem.size == 2
    assert is_convex(problem)
    assert problem.functions.at(np.array([-1.0, 2.0])).values[0] == pytest.approx(9)


def random_term(rng, t, depth):
    if not depth:
        return float(rng.normal()) * t + float(rng.normal())
    first, kind = random_term(rng, t, depth - 1), rng.integers(5)
    if kind < 3:
        second = random_term(rng, t, rng.integers(depth))
        return (first * second, first / second, first - second)[kind]
    if kind == 3:
        return first ** float(rng.choice([-2, -1.5, -1, 0.5, 1.5, 2, 3, 4]))
    names = ["exp", "log", "sin", "cos", "tanh", "cosh", "sinh", "atan", "asinh"]
    return getattr(pyo, rng.choice(names))(first)


@pytest.mark.parametrize("seed", range(2))
def test_no_proven_sign_is_refuted_on_a_grid(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(80), bounds=lambda *_: np.sort(rng.normal(size=2)).tolist())
    m.rows = pyo.Constraint(range(80), rule=lambda m, i: random_term(rng, m.x[i], 2 + i % 2) <= 1)
    m.cost = pyo.Objective(expr=m.x[0])
    problem, proven = translate(m).problem, 0
    functions, found = problem.functions, Univariates(problem.functions)
    ((outer, _, rows, _),) = functions.stages
    terms = [
        found.total([1, 1], [found.polynomial(row), found.steps[0][step]])
        for row, step in zip(rows, outer.tape.outputs, strict=True)
    ]
    grid = np.linspace(problem.lower, problem.upper, 300)
    values = np.array([functions.at(x).values[rows] for x in grid])
    for order in (1, 2):
        signs = derivative_signs(terms, found.ranges(terms, problem.lower, problem.upper), order)
        for sign, holds in zip((1, -1), signs, strict=True):
            own, proven = values[:, holds], proven + holds.sum()
            assert not np.isnan(own).any()
            own = np.where(np.isinf(own), np.nan, own)  # an overflow
            assert not (sign * np.diff(own, order, axis=0) < -1e-13 * np.nanmax(abs(own), 0)).any()
    assert proven > 30


@pytest.mark.parametrize("seed", range(2))
def test_no_proven_curvature_of_a_perspective_is_refuted_at_a_midpoint(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(60), range(3), bounds=lambda *_: np.sort(rng.uniform(-1, 3, 2)).tolist())

    def rule(m, i):
        above, below = m.x[i, 0] + rng.normal() * m.x[i, 2], m.x[i, 1] + rng.choice([0, 1.5])
        factor = (below, above, above + below, below + 0.5, below**1.5)[rng.integers(5)]
        return factor * random_term(rng, above / below, 1 + i % 2) <= 1

    m.rows, m.cost = pyo.Constraint(range(60), rule=rule), pyo.Objective(expr=m.x[0, 0])
    problem = translate(m).problem
    shapes = np.array([shape[:2] for shape in map(Convexity(problem).shape, range(1, 61))])
    for _ in range(200):
        a, b = rng.uniform(problem.lower, problem.upper, (2, problem.size))
        ends, middle = (
            np.array([problem.functions.at(x).values[1:] for x in points])
            for points in ((a, b), [(a + b) / 2])
        )
        sag, noise = ends.mean(axis=0) - middle[0], 1e-12 * (1 + np.abs(ends).max(axis=0))
        assert not (sag < -noise)[shapes[:, 0]].any()
        assert not (sag > noise)[shapes[:, 1]].any()
    assert shapes.any(axis=1).sum() >= 8


def test_a_perspective_is_bounded_as_a_grid_of_each_support_allows():
    gains, m = [1.0, 4.0, 2.5, 0.6], pyo.ConcreteModel()
    m.power, m.band = pyo.Var(range(4), bounds=(0, 1)), pyo.Var(range(4), bounds=(0.1, 0.45))
    m.shares = pyo.Constraint(expr=sum(m.power.values()) <= 1)
    rates = (m.band[i] * pyo.log(1 + g * m.power[i] / m.band[i]) for i, g in enumerate(gains))
    m.rate = pyo.Objective(expr=sum(rates), sense=pyo.maximize)
    m.few = CardinalityConstraint(m.power, 2)
    results = pyo.SolverFactory("cc_salm").solve(m)
    share = np.linspace(0, 1, 20_001)  # a rate rises with its band, which is then at its bound
    best = max(
        0.45 * np.log((1 + a * share / 0.45) * (1 + b * (1 - share) / 0.45)).max()
        for a, b in itertools.combinations(gains, 2)
    )
    assert results.problem.lower_bound == pytest.approx(best, rel=1e-6)
    assert results.problem.upper_bound == pytest.approx(best, rel=1e-5)


MONOTONE = [
    lambda t: 1 / (1 + pyo.exp(-t)),
    lambda t: 1 / (1 + pyo.exp(2 * t)),
    lambda t: 3 * pyo.exp(t) / (2 + 5 * pyo.exp(t)),
    lambda t: t + pyo.tanh(3 * t),
    lambda t: t / (7 + t),
    lambda t: t**3,
]


@pytest.mark.parametrize("sides", ["lower", "upper", "both", "equal"])
@pytest.mark.parametrize("number", range(len(MONOTONE)))
def test_an_inverted_row_admits_the_same_points(number, sides):
    function, m, rng = MONOTONE[number], pyo.ConcreteModel(), np.random.default_rng(number)
    m.x = pyo.Var(range(2), bounds=(-2, 2) if number == 4 else (None, None))
    low, high = sorted(function(t) for t in rng.uniform(-1, 1, 2).tolist())
    ends = {"lower": (low, None), "upper": (None, high), "both": (low, high), "equal": (low, low)}
    m.row = pyo.Constraint(
        expr=(ends[sides][0], function(m.x[1] - 2 * m.x[0] + 0.3), ends[sides][1])
    )
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    before = translate(m).problem
    after = invert_rows(before, 1e-8).problem
    assert after.functions.is_affine.all()
    on_the_side = [0.0, brentq(lambda t: function(t) - low, -2, 2, xtol=1e-15) - 0.3]
    for x in np.array([on_the_side, *rng.uniform(-1, 1, (100, 2))]):
        first, second = (p.violations(p.functions.at(x).values)[0] for p in (before, after))
        assert (first < 1e-12) == (second < 1e-12)


def test_a_row_that_turns_or_cannot_be_met_is_left_alone():
    for row in (lambda t: t**3 - t >= 0.1, lambda t: pyo.tanh(t) >= 1, lambda t: 1 / t >= 1):
        m = summed(lambda t: t, (-2, 2))
        m.row = pyo.Constraint(expr=row(m.x[0]))
        assert invert_rows(translate(m).problem, 1e-8) is None


def test_the_dual_of_an_inverted_row_is_the_slope_of_the_optimum():
    m = summed(lambda t: t**2, (-9, 9), 3)
    m.row = pyo.Constraint(expr=1 / (1 + pyo.exp(m.x[0] + 2 * m.x[1])) >= 0.7)
    m.few, m.dual = CardinalityConstraint(m.x, 1), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.SolverFactory("cc_salm").solve(m).solver.is_proven
    assert m.dual[m.row] == pytest.approx(np.log(0.7 / 0.3) / 2 / (0.7 * 0.3), rel=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        lambda t: t / (1.2 - t),
        lambda t: -t / (0.3 + t),
        lambda t: t**2 - t**3 / 3,
        lambda t: t**4 - t**3 + t**2,
        lambda t: hinge(0.8 - t) ** 2,
    ],
)
def test_the_bound_of_a_tree_without_an_incumbent_is_that_of_enumeration(term, monkeypatch):
    weights, m = np.random.default_rng(0).uniform(1, 3, 5).tolist(), pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum(w * term(m.x[i]) for i, w in enumerate(weights)))
    m.demand, m.few = pyo.Constraint(expr=sum(m.x.values()) == 1), CardinalityConstraint(m.x, 2)
    values = np.array([pyo.value(term(t)) for t in np.linspace(0, 1, 2001).tolist()])
    rises = values - values[0]
    pairs = itertools.combinations(weights, 2)
    least = sum(weights) * values[0] + min((a * rises + b * rises[::-1]).min() for a, b in pairs)
    presolved = PresolvedProblem.of(translate(m).problem, np.full(5, np.nan), simplify=True)
    run = Run.of(presolved, Settings(), Resources())
    for name in ("round", "solve_support"):
        monkeypatch.setattr(NodeHeuristics, name, lambda *_: None)
    with np.errstate(all="ignore"):
        bound = presolved.objective(Trees(run).choose().explore(np.inf, run.clock).value)
    assert run.incumbent.best is None
    assert least - 0.2 * abs(least) <= bound <= least + 1e-12
