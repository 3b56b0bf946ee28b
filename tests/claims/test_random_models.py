"""A quick slice of `python -m benchmarks.claims`."""

import itertools

import pytest

from benchmarks.claims.drawing import printed
from benchmarks.claims.drawing.generator import draw
from benchmarks.judges import judge
from benchmarks.judges.truth import establish
from tests.marks import slow


def check(description):
    verdict = judge.solve_and_judge(description, establish(description))
    assert not verdict.false_claims, verdict
    if description.is_convex:
        assert not {judge.MISSED, judge.NO_POINT} & set(verdict.remarks), verdict


@pytest.mark.parametrize("seed", [*range(7), *slow(7), *range(8, 60)])
def test_no_claim_is_false_and_convex_models_are_solved(seed):
    check(draw(seed))


# The search on a nonconvex model takes seconds, so only a few short ones are here.
DISCRETE_SEEDS = [*(seed for seed in range(19) if draw(seed, discrete=True).is_convex), 20, 32, 34]


@pytest.mark.parametrize("seed", DISCRETE_SEEDS)
def test_the_same_with_kinks_integers_sets_and_counts(seed):
    check(draw(seed, discrete=True))


@pytest.mark.parametrize("typing", [*printed.OBJECTIVES, *printed.ADDITIONS])
def test_the_same_as_a_textbook_prints_it(typing):
    drawn = (draw(seed, as_printed=True) for seed in itertools.count())
    rows_are_convex = (d for d in drawn if all(row.is_convex for row in d.rows))
    check(next(d for d in rows_are_convex if typing.__name__ in d.features))


def test_what_rounding_leaves_of_a_row_of_integers_does_not_become_its_unit():
    check(draw(10025, discrete=True, as_printed=True))
