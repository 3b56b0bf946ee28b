"""The judge catches planted false claims, passes true ones, and believes only checked points."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.claims.__main__ import main
from benchmarks.claims.drawing import kinks
from benchmarks.claims.drawing.generator import DISCRETE, draw
from benchmarks.judges import judge
from benchmarks.judges.answer import Answer
from benchmarks.judges.description import (
    Description,
    Entry,
    Limit,
    OrderedSet,
    Row,
    Table,
    Variable,
)
from benchmarks.judges.functions import Function, Kink, Term, linear, variable
from benchmarks.judges.truth import Truth, establish
from benchmarks.judges.witness import Restriction, best_witness, restrictions_at, witness_near
from benchmarks.judges.writer import pyomo_model, variables_of

GLOBAL = "Global optimum, as planted."
BEST, WORK_PER_SECOND = (0.8, 0.2, 0), (0.8, 0, 0.2)


def singles(count, magnitude=0.0):
    return tuple(Entry((variable(i),), magnitude) for i in range(count))


@pytest.fixture(params=[(1, 1, 1), (1e6, 1e-3, -1e-3), (1e-3, 1e6, 1e6)], ids=str)
def blend(request):
    """Its optimum is BEST, at 1.2. SECOND costs 1.4."""
    unit, row_unit, objective_unit = request.param
    return Description(
        variables=(Variable(0, 0.8, unit),) * 3,
        objective=linear({0: 1.0, 1: 2.0, 2: 3.0}),
        rows=(Row(linear({0: 1.0, 1: 1.0, 2: 1.0}), lower=1, unit=row_unit),),
        limits=(Limit(singles(3, 0.1), 2),),
        objective_unit=objective_unit,
        infinity=1e20,
    )


def loaded(description, point):
    model = pyomo_model(description)
    for x, value, v in zip(variables_of(model), point, description.variables, strict=True):
        x.set_value(value * v.unit, skip_validation=True)
    return model


def verdict_on(description, point=None, bound=-math.inf, **claims):
    """Points and bounds are in base units."""
    model = pyomo_model(description) if point is None else loaded(description, point)
    value = math.inf if point is None else pyo.value(model.objective)
    tag = None if point is None else "CC-S"
    answer = Answer(
        "optimal", "A local solution.", tag, value, bound * description.objective_unit, False
    )
    return judge.judge(description, establish(description), model, replace(answer, **claims))


def test_a_true_proof_passes(blend):
    verdict = verdict_on(blend, BEST, bound=1.2, claims_global=True)
    assert (verdict.false_claims, verdict.remarks) == ([], [judge.PROVEN])


@pytest.mark.parametrize(
    ("claims", "remark"),
    [
        ({"point": WORK_PER_SECOND, "bound": 1.1}, judge.MISSED),
        ({"point": BEST, "condition": "feasible"}, judge.NOT_OPTIMAL),
        ({"condition": "noSolution"}, judge.NO_POINT),
    ],
)
def test_a_weak_answer_is_not_false(blend, claims, remark):
    verdict = verdict_on(blend, **claims)
    assert (verdict.false_claims, verdict.remarks) == ([], [remark])


@pytest.mark.parametrize(
    ("claims", "fault"),
    [
        ({"point": (0.8, 0.199999, 0)}, "breaks row"),
        ({"point": (0.8 + 1e-12, 0.2, 0)}, "breaks a bound"),
        ({"point": (0.8, 0.2, 1e-30)}, "breaks limit"),
        ({"point": (0.8, 0.2, math.nan)}, "no finite value"),
        ({"point": BEST, "tag": "infeasible"}, "tagged infeasible"),
        ({"point": BEST, "objective": 0.0}, "objective reported"),
        ({"point": BEST, "bound": 1.20001}, "beyond a witness"),
        ({"point": BEST, "bound": math.nan}, "beyond a witness"),
        ({"point": WORK_PER_SECOND, "claims_global": True}, "global optimum"),
        ({"point": (0.79999, 0.20001, 0), "claims_global": True}, "global optimum"),
        ({"condition": "infeasible"}, "witness exists"),
        ({"condition": "unbounded"}, "unbounded"),
        ({"condition": "optimal"}, "without a point"),
    ],
)
def test_a_false_claim_is_caught(blend, claims, fault):
    (claim,) = verdict_on(blend, **claims).false_claims
    assert fault in claim


@pytest.mark.parametrize(
    "limit", [Limit(singles(3, 0.3), 2), Limit(singles(3, 0.1), 3, at_least=3)], ids=["size", "few"]
)
def test_magnitudes_and_floors_are_checked(blend, limit):
    verdict = verdict_on(replace(blend, limits=(limit,)), BEST)
    assert verdict.false_claims == ["the point breaks limit 0"]


@pytest.mark.parametrize(
    ("changes", "point", "fault"),
    [
        ({"variables": (Variable(0, 1, 5, integer=True),) * 3}, (0.8, 0.2 + 1e-15, 0), "integer"),
        ({"sets": (OrderedSet(1, (0, 1)),)}, BEST, "SOS"),
        ({"sets": (OrderedSet(2, (0, 2, 1)),)}, BEST, "SOS"),
        ({"sets": (OrderedSet(2, (0, 2, 1), by_weight=True),)}, BEST, "SOS"),
        ({"limits": (Limit(singles(3)[:1], 1, count=0),)}, BEST, "breaks limit"),
        ({"limits": (Limit((Entry((variable(1, -0.5),), 0, -1, "call"),), 0),)}, BEST, "limit"),
        ({"tables": (Table(0, 1, (0, 0.4, 0.8), (0, 0, 0.3), "LB", "SOS2"),)}, BEST, "table_0"),
    ],
)
def test_a_broken_choice_is_caught(blend, changes, point, fault):
    (claim,) = verdict_on(replace(blend, **changes), point).false_claims
    assert fault in claim


def test_a_witness_lands_on_a_kink_and_crosses_none():
    """The point nearest to (0.2, -3) on |x| + |y| == 1 is the corner (0, -1)."""
    sizes = [Kink("abs", (linear({i: 1.0}), linear({i: -1.0}))) for i in range(2)]
    description = Description(
        variables=(Variable(-2, 2),) * 2,
        objective=Function((Term("square", variable(0, -0.2)), Term("square", variable(1, 3)))),
        rows=(Row(Function(tuple(Term("linear", size) for size in sizes)), 1, 1),),
    )
    assert not description.is_convex
    assert establish(description).witness == pytest.approx([0, -1], abs=1e-12)
    assert witness_near(description, [0.5, 0.5], []) == pytest.approx([1, 0], abs=1e-12)


def test_an_exception_is_a_false_claim(blend):
    (claim,) = judge.solve_and_judge(blend, establish(blend), time_limit=-1).false_claims
    assert claim.startswith("exception ValueError")


def test_claims_on_an_infeasible_model(blend):
    short = replace(blend, limits=(Limit(singles(3), 1),))
    assert verdict_on(short, condition="infeasible") == judge.Verdict(message="A local solution.")
    assert verdict_on(short, condition="noSolution").remarks == [judge.INFEASIBLE_UNPROVEN]
    assert verdict_on(short, condition="unbounded").false_claims


def test_claims_on_an_unbounded_model():
    endless = Description((Variable(0),), linear({0: -1.0}), planted=(0.0,), ray=(1.0,))
    assert not verdict_on(endless, condition="unbounded").false_claims
    assert verdict_on(endless, (5,)).remarks == [judge.UNBOUNDED_UNPROVEN]
    assert verdict_on(endless, (5,), bound=-1e30).false_claims
    assert verdict_on(endless, (5,), claims_global=True).false_claims
    assert verdict_on(endless, condition="infeasible").false_claims
    with pytest.raises(ValueError, match="ray"):
        establish(replace(endless, variables=(Variable(0, 1e9),)))


def test_the_solvers_own_point_can_refute_it(blend):
    model = loaded(blend, (0.7, 0.3, 0))
    answer = Answer(
        "optimal", GLOBAL, "CC-S", model.objective(), -math.inf * blend.objective_unit, True
    )
    (claim,) = judge.judge(blend, Truth("undecided", None), model, answer).false_claims
    assert "a witness has 1.2" in claim


def test_a_leak_into_a_logarithm_earns_a_witness_nothing():
    terms = (Term("log", variable(i, 1e-6), -weight) for i, weight in enumerate([3, 1, 2.9]))
    caps = tuple(Variable(0, cap) for cap in (1, 5, 1))
    description = Description(caps, Function(tuple(terms)), limits=(Limit(singles(3), 2),))
    leaky = [1 + 1e-7, 5e-7, 1 - 1e-7]
    assert best_witness(description, [leaky]) is None
    assert witness_near(description, leaky, [Restriction(variable(1), 0, 0)]) == [1, 0, 1]
    assert establish(description).witness == [1, 0, 1]


@pytest.mark.parametrize("kind", [{}, {"discrete": True}, {"as_printed": True}], ids=str)
@pytest.mark.parametrize("seed", range(40))
def test_the_pyomo_model_is_the_description(seed, kind):
    description = draw(seed, **kind)
    rng = np.random.default_rng(seed)
    point = [
        rng.uniform(max(v.lower, at - 3), min(v.upper, at + 3))
        for v, at in zip(description.variables, description.planted, strict=True)
    ]
    model = loaded(description, point)
    written = [description.base_objective(model.objective())]
    written += [body() for body in model.bodies.values()]
    functions = [description.objective, *(row.body for row in description.rows)]
    assert written == pytest.approx([function.value(point) for function in functions])
    assert "contradiction" in description.features or description.allows(description.planted, 1e-14)


def test_scip_agrees_with_a_polish_of_every_support():
    drawn = (draw(seed) for seed in itertools.count())
    simple = (
        d for d in drawn if d.is_convex and {"plain", "ordinary"} <= set(d.features)
        if len(d.limits[0].entries) <= 5
    )  # fmt: skip
    for description in itertools.islice(simple, 8):
        (limit,) = description.limits
        points = []
        for zeros in itertools.combinations(limit.entries, len(limit.entries) - limit.kappa):
            held = [Restriction(entry.members[0], 0, 0) for entry in zeros]
            points.append(witness_near(description, description.planted, held))
        best, witness = best_witness(description, points), establish(description).witness
        gap = description.objective.value(witness) - description.objective.value(best)
        assert abs(gap) <= judge.allowance(description, best)


def test_scip_agrees_with_the_big_m_form_of_the_pyomo_model():
    """On one linear model for each feature that a MIP solver can take."""
    untried = {feature.__name__ for feature in DISCRETE if feature not in kinks.FEATURES}
    for d in (draw(seed, discrete=True) for seed in range(2000)):
        is_linear = d.objective.is_linear and all(row.body.is_linear for row in d.rows)
        if not (is_linear and "ordinary" in d.features and untried & set(d.features)):
            continue
        members = (m for limit in d.limits for entry in limit.entries for m in entry.members)
        counted = (d.variables[i] for member in members for i in member.coefficients)
        if not all(math.isfinite(v.upper - v.lower) for v in counted):
            continue  # there is no M
        variables = tuple(v if v.integer else replace(v, unit=2.0) for v in d.variables)
        rows = tuple(replace(row, unit=1.0) for row in d.rows)
        model = pyomo_model(
            replace(d, variables=variables, rows=rows, objective_unit=1.0, infinity=math.inf)
        )
        pyo.TransformationFactory("cc.bigm").apply_to(model)
        SolverFactory("scip_direct").solve(model)
        best = d.objective.value(establish(d).witness)
        assert model.objective() == pytest.approx(best, rel=1e-5, abs=1e-5), d.features
        if not (untried := untried - set(d.features)):
            break
    assert not untried


def test_a_point_keeps_its_side_of_a_magnitude():
    description = Description((Variable(),) * 2, Function(), limits=(Limit(singles(2, 0.5), 1),))
    assert restrictions_at(description, [0, -0.7], 0) == [
        (variable(0), 0, 0),
        (variable(1), -math.inf, -0.5),
    ]


def test_the_command_shows_a_model(capsys):
    assert main(["--show", "0", "--kinds", "smooth", "--time-limit", "0"]) == 0
    printed = capsys.readouterr().out
    assert "Objective Declarations" in printed
    assert "seed 0:" in printed
