"""ExternalFunctions, against the same functions written out."""

import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint, classify
from pyomo_cc.numerics.matrices import dense
from pyomo_cc.translate.model import translate

HEADERS = Path("/usr/include/ampl-netlib-solvers")
LIBRARY = r"""
#include <math.h>
#include "funcadd.h"

static real mixed(arglist *call) {
    real a = call->ra[0], b = call->ra[1], power = call->ra[2], value = pow(a, power) * exp(b);
    if (call->derivs) {
        call->derivs[0] = power * value / a;
        call->derivs[1] = value;
    }
    if (call->hes) {
        call->hes[0] = power * (power - 1) * value / a / a;
        call->hes[1] = power * value / a;
        call->hes[2] = value;
    }
    return value;
}

void funcadd(AmplExports *ae) { addfunc("mixed", mixed, FUNCADD_STRING_ARGS, -1, NULL); }
"""


def value(label, a, b, power):
    assert label == "water"
    return math.pow(a, power) * math.exp(b)


def gradient(arguments, fixed):
    _, a, _, power = arguments
    return [0, power * value(*arguments) / a, value(*arguments), 0]


def hessian(arguments, fixed):
    f, (_, a, _, power) = value(*arguments), arguments
    return [0, 0, power * (power - 1) * f / a**2, 0, power * f / a, f, 0, 0, 0, 0]


def all_three(arguments, order, fixed):
    return value(*arguments), gradient(arguments, fixed), hessian(arguments, fixed)


@pytest.fixture(params=["fgh", "callbacks", "no hessian", "library"])
def external(request, tmp_path):
    if request.param != "library":
        given = {"function": value, "gradient": gradient}
        given = {"fgh": {"fgh": all_three}, "callbacks": {**given, "hessian": hessian}}.get(
            request.param, given
        )
        return pyo.ExternalFunction(**given)
    if not (HEADERS.is_dir() and shutil.which("cc")):
        pytest.skip("needs a C compiler and the headers of the AMPL solver library")
    source, library = tmp_path / "mixed.c", tmp_path / "mixed.so"
    source.write_text(LIBRARY)
    subprocess.run(["cc", "-shared", "-fPIC", f"-I{HEADERS}", source, "-o", library], check=True)
    return pyo.ExternalFunction(library=str(library), function="mixed")


def model(external=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-0.5, 2), initialize=0.3)
    m.power = pyo.Param(initialize=1.5, mutable=True)
    if external is not None:
        m.mixed = external

    def mixed(a, b):
        return a**m.power * pyo.exp(b) if external is None else m.mixed("water", a, b, m.power)

    a, b, c = m.x.values()
    m.cost = pyo.Objective(expr=(mixed(1 + a, b * c) - 4) ** 2 + (b - 1) ** 2 + (c - 0.5) ** 2)
    m.nested = pyo.Constraint(expr=mixed(mixed(1 + c, -a), a * b) <= 5)
    m.limit = CardinalityConstraint(m.x, 2)
    return m


def test_derivatives_are_those_of_the_function_written_out(external):
    x, weights = np.array([0.4, -0.2, 0.7]), np.array([1.0, -2.0])
    ours, theirs = (translate(m).problem.functions.at(x) for m in (model(external), model()))
    assert ours.values == pytest.approx(theirs.values)
    assert dense(ours.jacobian) == pytest.approx(dense(theirs.jacobian))
    assert dense(ours.hessian(weights).block()) == pytest.approx(theirs.hessian(weights).block())


def test_it_is_solved_and_classified():
    m = model(pyo.ExternalFunction(fgh=all_three))
    results = pyo.SolverFactory("cc_salm").solve(m)
    # With c at zero, (1 + a)^1.5 = 4 and b = 1 leave only its own square.
    assert [x.value for x in m.x.values()] == pytest.approx([4 ** (2 / 3) - 1, 1, 0], abs=1e-7)
    assert results.problem.lower_bound == -math.inf
    assert classify(m).local_minimizer


def test_a_callback_that_breaks_is_named_and_leaves_the_model(capfd):
    def broken(arguments, order, fixed):
        raise KeyError("benzene")

    m = model(pyo.ExternalFunction(fgh=broken))
    with pytest.raises(RuntimeError, match=r"'mixed' raised KeyError.*benzene"):
        pyo.SolverFactory("cc_salm").solve(m)
    assert [x.value for x in m.x.values()] == [0.3] * 3
    assert capfd.readouterr() == ("", "")
