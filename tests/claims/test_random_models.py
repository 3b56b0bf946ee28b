"""A quick slice of `python -m benchmarks.claims`."""

import pytest

from benchmarks.claims import judge
from benchmarks.claims.generator import draw
from benchmarks.claims.truth import establish


@pytest.mark.parametrize("seed", range(60))
def test_no_claim_is_false_and_convex_models_are_solved(seed):
    description = draw(seed)
    verdict = judge.solve_and_judge(description, establish(description))
    assert not verdict.false_claims, verdict
    if description.is_convex:
        assert not {judge.MISSED, judge.NO_POINT} & set(verdict.remarks), verdict
