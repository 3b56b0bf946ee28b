"""log_det and trace_inverse as expressions: their inputs, values, derivatives and errors."""

import io
import pickle
import shutil

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_cc import CardinalityConstraint, classify, log_det, trace_inverse
from pyomo_cc.translate.model import translate
from tests.released.test_pickles import STORED_CLASSES, classes_in

VALUES = {
    log_det: lambda matrix: np.linalg.slogdet(matrix)[1],
    trace_inverse: lambda matrix: np.trace(np.linalg.inv(matrix)),
}
each_function = pytest.mark.parametrize("function", VALUES)


def model(count=3):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, 1), initialize=0.5)
    m.p = pyo.Param(initialize=2.0, mutable=True)
    m.few = CardinalityConstraint(m.x, 2)
    return m


def solve(m, **options):
    return pyo.SolverFactory("cc_salm").solve(m, **options)


@each_function
def test_every_kind_of_matrix(function):
    m, numbers = model(), np.array([[2.0, 0.5], [0.5, 3.0]])
    rows = [[m.p, m.x[0]], [m.x[0], 3]]
    m.e = pyo.Expression([0, 1], [0, 1], rule=lambda m, i, j: rows[i][j])
    m.full = pyo.Var([0, 1], [0, 1], initialize=lambda m, i, j: numbers[i, j])
    m.half = pyo.Var([(0, 0), (0, 1), (1, 1)], initialize=lambda m, i, j: numbers[i, j])
    frame = pd.DataFrame(rows, list("ab"), list("ab"))
    for matrix in (rows, np.array(rows), frame, frame[["b", "a"]], m.e, m.full, m.half, numbers):
        assert pyo.value(function(matrix)) == approx(VALUES[function](numbers))


@each_function
def test_bad_matrices(function):
    m = model()
    x, y, _ = m.x.values()
    for matrix, error, text in (
        ([[x, y]], ValueError, "square"),
        ([], ValueError, "square"),
        ([[1, x], [y, 1]], ValueError, "not symmetric"),
        ([[1, x * y], [1.001 * y * x, 1]], ValueError, "not symmetric"),
        ([[x, 1], [2, y]], ValueError, "not symmetric"),
        ([[x, 0], [0, np.nan]], ValueError, "not finite"),
        ([[np.inf * x + y]], ValueError, "not finite"),
        ([[1, 2], [2, 1]], ValueError, "not positive definite"),
        ([[x, "1"], ["1", y]], TypeError, "holds '1'"),
        ([[x <= 1]], TypeError, "holds"),
        ([x, y], TypeError, "list of rows"),
        (m.x, TypeError, "indexed by pairs"),
    ):
        with pytest.raises(error, match=text):
            function(matrix)
    with pytest.raises(ValueError, match="not positive definite"):
        pyo.value(function([[0.1 * x, 0.3 * x], [0.3 * x, 0.9 * x]]))
    m.cost = pyo.Objective(expr=function([[3 + x, m.p], [2, 3 + y]]))
    m.p = 1
    with pytest.raises(ValueError, match=r"'cost'.*not symmetric"):
        solve(m)


@each_function
@pytest.mark.parametrize("count", [3, 9])
@pytest.mark.parametrize("cells", ["affine", "curved"])
def test_values_and_derivatives(function, count, cells):
    rng, m = np.random.default_rng(count), model(count)
    rows, point = rng.normal(size=(count, 3)), rng.uniform(0.2, 1, count)

    def written(x, f, of):
        w = x if cells == "affine" else [f.exp(v) * x[0] + v * v for v in x]
        matrix = rows.T @ np.diag(np.array(w, dtype=type(w[0]))) @ rows + np.eye(3)
        return [of(matrix), x[1] * of(matrix) ** 2 + of([[1 + x[0], x[2]], [x[2], 2]])]

    objective, row = written(list(m.x.values()), pyo, function)
    m.cost, m.row = pyo.Objective(expr=objective), pyo.Constraint(expr=row <= 0)
    functions, weights = translate(m).problem.functions, np.array([0.7, -1.3])
    at = functions.at(point)
    assert at.values == approx(written(point, np, VALUES[function]))
    for j, step in enumerate(1e-6 * np.eye(count)):
        above, below = functions.at(point + step), functions.at(point - step)
        assert at.jacobian[:, j] == approx((above.values - below.values) / 2e-6, abs=1e-6)
        bend = weights @ (above.jacobian - below.jacobian) / 2e-6
        assert at.hessian(weights).block()[j] == approx(bend, abs=1e-6)


def small_design():
    m = model()
    x, y, z = m.x.values()
    matrix = [[m.p * x + z, z], [z, 3 * y + z]]
    m.gain = pyo.Objective(expr=log_det(matrix), sense=pyo.maximize)
    m.spread = pyo.Constraint(expr=trace_inverse(matrix) <= 5)
    return m


def test_copies_params_printing_and_classify():
    m, text = small_design(), io.StringIO()
    m.pprint(text)
    assert "log_det([[p*x[0] + x[2], x[2]], [x[2], 3*x[1] + x[2]]])" in text.getvalue()
    assert classes_in(m) <= STORED_CLASSES
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        for copy.p, best in ((2, 6), (0.5, 3)):
            assert solve(copy).solver.is_proven
            assert pyo.value(copy.gain) == approx(np.log(best))
            assert classify(copy).local_minimizer
    assert m.x[0].value == 0.5


def test_other_solvers_name_the_remedy(tmp_path):
    m = small_design()
    m.few.deactivate()
    with pytest.raises(Exception, match="needs_solver_cc_salm"):
        m.write(str(tmp_path / "model.nl"))


@pytest.mark.skipif(not shutil.which("ipopt"), reason="needs ipopt")
def test_an_ipopt_executable_is_refused_with_the_remedy():
    with pytest.raises(RuntimeError, match="Leave nlp_solver unset"):
        solve(small_design(), nlp_solver="ipopt")
