"""Metamorphic tests: writing a model in another way leaves the answer as it was."""

import functools
import itertools
import math
import random
from dataclasses import replace

import pytest

from benchmarks.claims.drawing.generator import draw
from benchmarks.judges.answer import ask
from benchmarks.judges.judge import judge
from benchmarks.judges.truth import Truth
from benchmarks.judges.writer import pyomo_model
from tests.claims.rewrites import REWRITES, add_a_constant, capped_variables, sums_of_rows
from tests.marks import slow


def takes_every_rewrite(description):
    one_sided = any(math.isinf(row.upper - row.lower) for row in description.rows)
    small = len(description.variables) <= 8 and description.ray is None
    return small and one_sided and sums_of_rows(description) and capped_variables(description)


def first_seeds(count, wanted):
    drawn = ((seed, draw(seed)) for seed in itertools.count(1000))
    seeds = (seed for seed, d in drawn if takes_every_rewrite(d) and wanted(d))
    return list(itertools.islice(seeds, count))


SEEDS = [
    *first_seeds(10, lambda d: d.is_convex and "ordinary" in d.features),
    *first_seeds(1, lambda d: d.is_convex and "opposed_rows" in d.features),
    *slow(*first_seeds(2, lambda d: not d.is_convex and "ordinary" in d.features)),
]


def answer_to(description):
    """The termination condition, and the objective in base units. The point is checked."""
    model = pyomo_model(description)
    answer = ask(model)
    verdict = judge(description, Truth("undecided", None), model, answer)
    assert not verdict.false_claims, verdict
    return answer.condition, verdict.value


@functools.cache
def original(seed):
    description = replace(draw(seed), infinity=math.inf)
    return description, *answer_to(description)


@pytest.mark.parametrize("rewrite", REWRITES)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_stays(seed, rewrite):
    description, condition, value = original(seed)
    assert condition == ("infeasible" if "opposed_rows" in description.features else "optimal")
    rewritten = rewrite(description, random.Random(seed))
    assert rewritten != description
    new_condition, new_value = answer_to(rewritten)
    shift = rewritten.objective.terms[-1].argument.constant if rewrite is add_a_constant else 0
    assert new_condition == condition
    margin = 1e-10 + 1e-13 * abs(shift)
    assert new_value - shift == pytest.approx(value, rel=2e-6, abs=margin, nan_ok=True)
