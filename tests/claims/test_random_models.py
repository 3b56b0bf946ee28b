"""A quick slice of `python -m benchmarks.claims`."""

import pytest

from benchmarks.claims import judge
from benchmarks.claims.drawing.generator import draw
from benchmarks.claims.truth import establish


def check(description):
    verdict = judge.solve_and_judge(description, establish(description))
    assert not verdict.false_claims, verdict
    if description.is_convex:
        assert not {judge.MISSED, judge.NO_POINT} & set(verdict.remarks), verdict


@pytest.mark.parametrize("seed", range(60))
def test_no_claim_is_false_and_convex_models_are_solved(seed):
    check(draw(seed))


# The search on a nonconvex model takes seconds, so only a few short ones are here.
DISCRETE_SEEDS = [*(seed for seed in range(19) if draw(seed, discrete=True).is_convex), 20, 32, 34]


@pytest.mark.parametrize("seed", DISCRETE_SEEDS)
def test_the_same_with_kinks_integers_sets_and_counts(seed):
    check(draw(seed, discrete=True))
