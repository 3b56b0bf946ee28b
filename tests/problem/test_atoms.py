"""Each fact that the table of atoms states agrees with the atom's values at random points."""

import itertools

import casadi as ca
import numpy as np
import pytest

from pyomo_cc.functions.atoms import ATOMS, Shape
from pyomo_cc.functions.intervals import Range
from pyomo_cc.functions.tape import Step

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

OPERAND_COUNTS = {
    "if": 3,
    "relative_entropy": 2,
    **dict.fromkeys(["mul", "div", "pow", "xlogy", "min", "max", "le", "lt", "eq"], 2),
}
DATA = {
    "sum": [(0.0, 2.0), (1.0, -3.0), (0.5, 2.0, 1.0), (-1.0, -2.0, -1.0), (0.0, 1.0, -1.0)],
    "power": [(p,) for p in (-3.0, -2.0, -1.0, -0.5, 0.25, 0.5, 1.5, 2.0, 3.0, 4.0)],
    "relative_entropy": [(False,), (True,)],
    "abs_power": [(1.5,), (3.0,)],
}
STEPS = [
    Step(name, tuple(range(len(data) - 1 if name == "sum" else OPERAND_COUNTS.get(name, 1))), data)
    for name, atom in ATOMS.items()
    if atom.value
    for data in DATA.get(name, [()])
]
# Functions of t in (-2, 2), with what is true of them.
OPERANDS = [
    (lambda t: 0.4 * t, Shape(True, True, -0.8, 0.8)),
    (lambda t: t + 2, Shape(True, True, 0.0)),
    (lambda t: t - 2, Shape(True, True, -4.0, 0.0)),
    (lambda t: t * t - 1, Shape(convex=True)),
    (lambda t: t * t - 4, Shape(convex=True, high=0.0)),
    (lambda t: t * t + 0.1, Shape(convex=True, low=0.1, high=4.1, squared_norm=True)),
    (lambda t: 1 - t * t, Shape(concave=True)),
    (lambda t: 4 - t * t, Shape(concave=True, low=0.0)),
    (lambda t: np.exp(t) + np.exp(-t), Shape(convex=True, low=2.0, log_convex=True)),
    (lambda t: 0 * t - 2, Shape(True, True, -2.0, -2.0)),
    (lambda t: 0 * t + 2, Shape(True, True, 2.0, 2.0, True, True)),
    (lambda t: np.sin(3 * t), Shape()),
]
each_step = pytest.mark.parametrize("step", STEPS, ids=lambda s: f"{s.operation}{s.data or ''}")


def value(step, operands):
    return 1.0 * step.apply(step.atom.value, list(operands))


def drawn(signs, seed=0):
    """Return random values for each operand, with its sign if that is not zero."""
    points = np.random.default_rng(seed).uniform(-3, 3, (len(signs), 200))
    return np.array([s * np.abs(p) if s else p for s, p in zip(signs, points, strict=True)])


def test_only_the_atoms_with_code_as_their_data_lack_a_value():
    lacking = {name for name, atom in ATOMS.items() if not atom.value}
    assert lacking == {"pieces", "external", "log_det", "trace_inverse"}


@each_step
def test_casadi_and_numpy_agree(step):
    points, symbols = drawn([0] * len(step.operands)), ca.SX.sym("u", len(step.operands))
    expression = step.apply(step.atom.symbolic, ca.vertsplit(symbols))
    found = ca.Function("f", [symbols], [expression])(points).full().ravel()
    assert found == pytest.approx(value(step, points), nan_ok=True)


@each_step
def test_the_domain_and_the_image(step):
    atom, points = step.atom, drawn([0] * len(step.operands))
    values, (least, most) = value(step, points), atom.domain(*step.data)
    assert not ((values < atom.image[0]) | (values > atom.image[1])).any()
    if len(points) == 1:
        assert (np.isfinite(values) == ((least <= points[0]) & (points[0] <= most))).all()


@pytest.mark.parametrize("step", [s for s in STEPS if s.atom.derivatives])
def test_the_enclosures_hold_the_values_and_the_derivatives(step):
    symbol, t = ca.SX.sym("t"), Range(*np.sort(drawn([0, 0]), axis=0))
    expression = step.apply(step.atom.symbolic, [symbol])
    image = t ** step.data[0] if step.data else t.through(step.atom.value)
    for found in (image, *step.apply(step.atom.derivatives, [t, image])):
        for points in np.linspace(t.low, t.high, 9):
            exact = ca.Function("f", [symbol], [expression])(points[None]).full().ravel()
            slack = 1e-12 * abs(exact)
            assert not ((exact < found.low - slack) | (exact > found.high + slack)).any()
        expression = ca.jacobian(expression, symbol)


@each_step
def test_signs_and_monotonicity(step):
    atom = step.atom
    for signs in itertools.product((-1, 0, 1), repeat=len(step.operands)):
        points, others = drawn(signs), drawn(signs, seed=1)
        if atom.sign:
            assert not (step.apply(atom.sign, signs) * value(step, points) < 0).any()
        for k, slope in enumerate(step.apply(atom.slope_signs, signs) if atom.slope_signs else ()):
            moved = points.copy()
            moved[k] = others[k]
            rise = (value(step, moved) - value(step, points)) * (moved[k] - points[k])
            assert not (slope * rise < 0).any()


@each_step
def test_curvature(step):
    t = np.linspace(-1.99, 1.99, 200)
    for operands in itertools.product(OPERANDS, repeat=len(step.operands)):
        rule = step.atom.shape if step.operation == "sum" else step.atom.shape_and_range
        shape = step.apply(rule, [shape for _, shape in operands])
        values = value(step, [function(t) for function, _ in operands])
        for holds, convex in (
            (shape.convex, values),
            (shape.concave, -values),
            (shape.log_convex, np.log(values)),
            (shape.squared_norm, np.sqrt(values)),
        ):
            assert not (holds and (np.diff(convex, 2) < -1e-10).any())
        assert not ((values < shape.low) | (values > shape.high)).any()


@pytest.mark.parametrize("step", [s for s in STEPS if s.atom.inverse and len(s.operands) == 1])
def test_the_inverse_and_the_slope(step):
    atom = step.atom
    for t in drawn([int(atom.inverse_needs_sign(*step.data))])[0]:
        assert step.apply(atom.inverse, [value(step, [t])]) == pytest.approx(t)
        difference = value(step, [t * (1 + 1e-5)]) - value(step, [t * (1 - 1e-5)])
        assert step.apply(atom.slope, [t]) == pytest.approx(difference / (2e-5 * t), rel=1e-4)
