"""Untraded positions, a kappa that cannot bind, and another Ipopt's options file."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from tests.claims.checks import assert_solves


@pytest.mark.parametrize(
    ("seed", "size", "unit"), [(0, 5, 1), (1, 6, 1e6), (2, 7, 1e-3), (3, 6, 60)]
)
def test_an_untraded_position_returns_bit_for_bit(seed, size, unit):
    rng = np.random.default_rng(seed)
    held, target = unit * rng.dirichlet(np.ones(size), 2)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-unit, unit))
    x = np.array(list(m.x.values()))
    m.tracking = pyo.Objective(expr=sum((x - target) ** 2))
    m.budget = pyo.Constraint(expr=sum(x) == unit)
    m.trades = CardinalityConstraint(x - held, 3)

    def error(traded):
        # The traded names share equally what the others leave over.
        gaps = np.delete(held - target, traded)
        return gaps @ gaps + gaps.sum() ** 2 / 3

    best = min(itertools.combinations(range(size), 3), key=error)
    assert_solves(m, error(best), proven=True)
    assert tuple(i for i in m.x if m.x[i].value != held[i]) == best


@pytest.mark.parametrize(("seed", "size", "unit"), [(0, 5, 1), (1, 4, 1e6), (2, 4, 1e-3)])
def test_it_does_so_under_a_second_limit_and_magnitudes(seed, size, unit):
    rng = np.random.default_rng(seed)
    loadings = 0.15 * np.c_[rng.uniform(0.5, 1.5, size), rng.normal(0, 0.5, (size, 3))]
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.15, 0.4, size) ** 2)
    held = unit * np.r_[0.2, 0.35, 0.45, np.zeros(size - 3)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, unit))
    x = np.array(list(m.x.values()))
    m.risk = pyo.Objective(expr=x @ covariance @ x)
    m.budget = pyo.Constraint(expr=sum(x) == unit)
    m.names = CardinalityConstraint(m.x, 4, min_magnitude=0.05 * unit)
    m.trades = CardinalityConstraint(x - held, 2, min_magnitude=0.01 * unit)

    def risks(sold, bought):
        # The best amount is the parabola's vertex, or an end of what the magnitudes allow.
        move = np.eye(size)[bought] - np.eye(size)[sold]
        vertex = -(held @ covariance @ move) / (move @ covariance @ move)
        least = (0.01 if held[bought] else 0.05) * unit
        for amount in (np.clip(vertex, least, held[sold] - 0.05 * unit), held[sold]):
            yield (held + amount * move) @ covariance @ (held + amount * move)

    pairs = [(sold, bought) for sold in range(3) for bought in range(size) if sold != bought]
    assert_solves(m, min(risk for pair in pairs for risk in risks(*pair)))
    assert sum(m.x[i].value != held[i] for i in m.x) == 2


@pytest.mark.parametrize("kappa", [3, 4, 2**31, 2**63, 1e20])
@pytest.mark.parametrize("mutable", [False, True])
def test_any_kappa_of_the_count_or_more_cannot_bind(kappa, mutable):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.cost = pyo.Objective(expr=1 + sum((x - 0.5) ** 2 for x in m.x.values()))
    m.kappa = pyo.Param(initialize=kappa, mutable=True)
    m.limit = CardinalityConstraint(m.x, m.kappa if mutable else kappa)
    assert_solves(m, 1, proven=True)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("line", ["halt_on_ampl_error yes", "max_iter 0", "output_file theirs.log"])
def test_an_options_file_in_the_working_folder_is_ignored(
    line, preset, tmp_path, monkeypatch, capfd
):
    (tmp_path / "ipopt.opt").write_text(f"{line}\n")
    monkeypatch.chdir(tmp_path)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 10), initialize=0)
    m.cost = pyo.Objective(expr=sum((m.x[i] - t) ** 2 for i, t in enumerate([3, 0.2, 4, 0.1])))
    m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 16)
    m.limit = CardinalityConstraint(m.x, 2)
    # (3, 4) is one away from the ball.
    assert_solves(m, 1.05, preset=preset)
    assert [file.name for file in tmp_path.iterdir()] == ["ipopt.opt"]
    assert capfd.readouterr() == ("", "")
