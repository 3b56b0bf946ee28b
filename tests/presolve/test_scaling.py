"""The guessed units follow those of the model, but not a bound that stands in for infinity."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.presolve.scaling import guess_scaling
from pyomo_cc.translate.model import translate


def guessed_units(seed, unit, bound):
    """A fit of squared projections has no slope at zero. Its solution is about ``unit`` in size."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(20, size := int(rng.integers(8, 40))))
    seen = (matrix[:, :3] @ rng.uniform(0.5, 1.5, 3)) ** 2
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-bound, bound))
    x = np.array(list(m.x.values()))
    misfits = [((row @ x / unit) ** 2 - y) ** 2 for row, y in zip(matrix, seen, strict=True)]
    m.error = pyo.Objective(expr=sum(misfits) + 10.0 ** rng.integers(0, 9))
    m.limit = CardinalityConstraint(m.x, 3)
    with np.errstate(all="ignore"):  # as in a solve
        return guess_scaling(translate(m).problem, np.zeros(size)).variables


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1e3, 1e5, 1e8])
@pytest.mark.parametrize("width", [3, 1e4, np.inf])
def test_large_values_get_a_large_unit(seed, unit, width):
    ratios = guessed_units(seed, unit, width * unit) / unit
    assert 1 <= ratios.min() <= ratios.max() <= 32


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_bound_alone_gives_no_large_unit(seed):
    assert guessed_units(seed, 1.0, 1e9).max() <= 128


@pytest.mark.parametrize("size", range(2, 7))
def test_an_external_function_is_not_probed_far_from_the_start(size):
    arguments = []

    def double_well(t):
        arguments.append(abs(t))
        return (t * t - 1) ** 2

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=0)
    m.well = pyo.ExternalFunction(double_well, lambda t, _: [4 * t[0] * (t[0] ** 2 - 1)])
    m.cost = pyo.Objective(expr=sum(m.well(x) for x in m.x.values()))
    m.limit = CardinalityConstraint(m.x, 1)
    with np.errstate(all="ignore"):
        guess_scaling(translate(m).problem, np.zeros(size))
    assert max(arguments) <= 2
