"""Sparse eigenproblems, judged by the eigenvalues of all supports."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import nnls

from benchmarks.eigenvalues import KINDS, Instance, bounds_without_an_incumbent, draw, judge
from pyomo_cc import CardinalityConstraint, solve_path
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.relaxations import eigenvalues
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.settings import Settings
from pyomo_cc.solve import prover, trees
from pyomo_cc.solve.trees import build_tree
from pyomo_cc.supports.eigenproblem import Eigenproblem
from pyomo_cc.translate.model import translate
from pyomo_cc.tree.goal import Goal, NodeHeuristics


def solve(m, **options):
    return pyo.SolverFactory("cc_salm").solve(m, **options)


def components(size, kappa, seed=0):
    data = np.random.default_rng(seed).normal(size=(size, size))
    return Instance(np.corrcoef(data), np.eye(size), [([[j] for j in range(size)], kappa)])


def largest_eigenvalues(matrix, kappa):
    chosen = np.array(list(itertools.combinations(range(len(matrix)), kappa)))
    return np.sort(np.linalg.eigvalsh(matrix[chosen[:, :, None], chosen[:, None, :]])[:, -1])[::-1]


def presolved(m):
    problem = translate(m).problem
    return PresolvedProblem.of(problem, np.full(problem.size, np.nan), simplify=True)


@pytest.mark.parametrize("seed", [seed for seed in range(21) if KINDS[seed % len(KINDS)] != "rows"])
def test_every_kind_and_formulation_is_proven(seed):
    assert all((verdict := judge(draw(seed))).values()), verdict


def test_a_row_leaves_the_bound_valid_and_the_answer_feasible():
    instance = replace(components(6, 3), orthogonal_to=np.arange(1.0, 7.0))
    m, best = instance.model(), -min(instance.optima().values())
    results = solve(m, starts=1)
    assert m.objective() == approx(best) and m.orthogonal.body() == approx(0, abs=1e-7)
    assert results.problem.upper_bound == approx(largest_eigenvalues(instance.a, 3)[0])
    assert not results.solver.is_proven and "ignores the other" in results.solver.message


def bound_against(m, cutoff, monkeypatch, name="eigenvalues"):
    """The bound of a tree that knows no point, but is asked to prove this cutoff."""
    prepared = presolved(m)
    monkeypatch.setattr(NodeHeuristics, "solve_support", lambda *_: None)
    monkeypatch.setattr(Goal, "cutoff", prepared.scaled_objective(cutoff))
    with np.errstate(all="ignore"):
        run = Run.of(prepared, Settings(), Resources())
        return prepared.objective(build_tree(run, name).explore(np.inf, run.clock).value)


@pytest.mark.parametrize("seed", range(100, 132))
def test_a_cutoff_just_beyond_the_optimum_is_not_proven(seed, monkeypatch):
    least = min((instance := draw(seed)).optima().values())
    scale = instance.radius**2 * np.abs(instance.a.diagonal() / instance.b.diagonal()).max()
    assert (
        bound_against(instance.model(), least + 1e-9 * scale, monkeypatch) <= least + 1e-14 * scale
    )


def test_the_checks_fail_if_the_row_sums_are_too_short(monkeypatch):
    whole = eigenvalues._until_dominant
    monkeypatch.setattr(
        eigenvalues, "_until_dominant", lambda sizes, room, most: whole(sizes, room - 1, most)
    )
    instances = [components(9, 3, seed) for seed in range(6)]
    excesses = [max(bounds_without_an_incumbent(i)) - min(i.optima().values()) for i in instances]
    assert sum(excess > 1e-6 for excess in excesses) >= 2


@pytest.mark.parametrize("change", ["linear term", "shifted centre", "singular", "cubic", "convex"])
def test_other_models_are_not_taken_for_eigenproblems(change):
    m = replace(components(5, 2), formulation="ball").model()
    assert Eigenproblem.of(presolved(m).problem)
    squares = sum(m.x[j] ** 2 for j in range(1, 5))
    if change in ("linear term", "cubic"):
        m.objective.expr += m.x[0] ** (3 if change == "cubic" else 1)
    elif change == "convex":
        m.objective.sense = pyo.minimize
    else:
        m.size.set_value(squares + int(change != "singular") * (m.x[0] - 0.5) ** 2 <= 1)
    assert Eigenproblem.of(presolved(m).problem) is None


def test_fishers_discriminant_with_a_constant():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    within, difference = np.cov(rng.normal(size=(10, 30))), rng.normal(size=10)
    m.x = pyo.Var(range(10), bounds=(-0.01, 0.02))
    x = np.array(list(m.x.values()))
    ratio = (difference @ x) ** 2 / (2 * (x @ within @ x))
    m.objective, m.few = pyo.Objective(expr=5 - 3 * ratio), CardinalityConstraint(m.x, 3)
    supports = map(list, itertools.combinations(range(10), 3))
    best = max(difference[s] @ np.linalg.solve(within[s][:, s], difference[s]) for s in supports)
    assert solve(m).solver.is_proven and m.objective() == approx(5 - 1.5 * best)


def test_scores_with_variables_of_their_own_and_the_multiplier():
    data, m = np.random.default_rng(0).normal(size=(25, 10)), pyo.ConcreteModel()
    m.x, m.score = pyo.Var(range(10)), pyo.Var(range(25))
    x = np.array(list(m.x.values()))
    m.scores = pyo.Constraint(range(25), rule=lambda m, i: m.score[i] == data[i] @ x)
    m.objective = pyo.Objective(expr=sum(s**2 for s in m.score.values()), sense=pyo.maximize)
    m.size, m.few = pyo.Constraint(expr=x @ x == 4), CardinalityConstraint(m.x, 3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results, best = solve(m), largest_eigenvalues(data.T @ data, 3)[0]
    assert "eigenvalue" in results.solver.message and results.solver.is_proven
    assert (m.objective(), m.dual[m.size]) == approx((4 * best, best))


def test_an_infeasible_model_is_still_shown_to_be():
    m = replace(components(5, 2), formulation="ball").model()
    m.far = pyo.Constraint(expr=sum(m.x.values()) >= 2)
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible


def test_a_wide_gap_ends_early_with_a_valid_bound():
    instance = components(24, 5)
    m, best = instance.model(), largest_eigenvalues(instance.a, 5)[0]
    results = solve(m, rel_gap=0.2)
    assert m.objective() - 1e-9 <= best < results.problem.upper_bound <= 1.2 * m.objective()


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_the_list_is_proven(is_diagonal):
    instance = components(14, 3)
    expected = largest_eigenvalues(instance.a, 3)[:4]
    if is_diagonal:  # more entries then add nothing
        instance, expected = replace(instance, a=np.diag(np.arange(14.0))), [13, 12, 11, 10]
    results = solve(m := instance.model(), num_solutions=4, rel_gap=0)
    for rank, value in enumerate(expected):
        m.solutions.select(rank)
        assert m.objective() == approx(value)
    assert "no other support beats the last" in results.solver.message


def test_an_executor_finishes_the_tree(monkeypatch):
    monkeypatch.setattr(prover, "_LEAST_WORK", 1.0)
    monkeypatch.setattr(prover.Prover, "_explore_while_promising", lambda *_: None)
    m, tasks = (instance := components(20, 5)).model(), []

    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments, **options):
            tasks.append(arguments)
            return super().submit(*arguments, **options)

    with Counting(2) as executor:
        assert solve(m, rel_gap=0, executor=executor).solver.is_proven
    assert tasks and m.objective() == approx(largest_eigenvalues(instance.a, 5)[0])


def test_a_path_of_nonnegative_components():
    instance = replace(components(9, 5), signs=np.ones(9))
    m, optima = instance.model(), instance.optima()
    for item in solve_path(m, m.limit0, range(1, 6)):
        least = min(value for support, value in optima.items() if len(support) <= item.kappa)
        assert item.is_proven and item.objective == approx(-least)


def wide_fit(seed, rows, columns, kappa):
    """A fit in mixed units, some with an intercept or signs, and its least squared error."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    data = rng.normal(size=(rows, columns)) + rng.random() * rng.normal(size=(rows, 1))
    response = data[:, :kappa].sum(axis=1) + 10 ** rng.uniform(-3, 1) * rng.normal(size=rows)
    data *= 10 ** rng.uniform(-2, 2, columns)
    has_intercept, is_signed = seed % 3 == 1, seed % 3 == 2
    m.x, m.intercept = pyo.Var(range(columns), bounds=(0 if is_signed else None, None)), pyo.Var()
    fitted = data @ np.array(list(m.x.values())) + int(has_intercept) * m.intercept
    m.objective = pyo.Objective(expr=sum((fitted - response) ** 2))
    m.few = CardinalityConstraint(m.x, kappa)
    data, response = (part - has_intercept * part.mean(axis=0) for part in (data, response))

    def error(support):
        if is_signed:
            return nnls(data[:, support], response)[1] ** 2
        return np.linalg.lstsq(data[:, support], response, rcond=None)[1][0]

    return m, min(map(error, itertools.combinations(range(columns), kappa)))


@pytest.mark.parametrize("seed", range(9))
def test_the_bound_on_a_wide_fit_is_valid_and_tight(seed, monkeypatch):
    m, least = wide_fit(seed, 7, 11, 3)
    bound = bound_against(m, 1.01 * least, monkeypatch, "eigenvalues of fits")
    assert 0.999 * least <= bound <= least * (1 + 1e-10)


def test_a_wide_fit_is_proven_in_few_nodes(monkeypatch):
    monkeypatch.setattr(trees, "_ENUMERATION_WORK", 0.0)
    m, least = wide_fit(1, 18, 27, 3)
    results = solve(m, rel_gap=0)
    assert results.solver.is_proven and m.objective() == approx(least)
    assert results.solver.statistics.nodes < 27
