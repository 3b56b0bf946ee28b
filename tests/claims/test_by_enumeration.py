"""A slice of `python -m benchmarks.claims --kinds enumerated`, and a check of its judge."""

import math

import pytest

from benchmarks.claims.enumerated import kinds
from benchmarks.claims.enumerated.case import Best, solve_and_judge
from benchmarks.judges import judge


@pytest.mark.parametrize("turn", range(8))
@pytest.mark.parametrize("kind", range(len(kinds.KINDS)), ids=[k.__name__ for k in kinds.KINDS])
def test_no_claim_is_false_and_no_point_is_lost(kind, turn):
    verdict = solve_and_judge(kinds.draw(kind + turn * len(kinds.KINDS)))
    assert not verdict.false_claims, verdict
    assert not {judge.MISSED, judge.NO_POINT, judge.UNBOUNDED_UNPROVEN} & set(verdict.remarks), (
        verdict
    )


@pytest.mark.parametrize(
    "change, claim",
    [
        (lambda best: Best(best.value - 1), "a support is better"),
        (lambda best: Best(best.value, is_attained=False), "none is attained"),
        (lambda best: Best(-math.inf), "beyond"),
    ],
)
def test_the_judge_finds_a_false_claim(change, claim):
    case = kinds.draw(kinds.KINDS.index(kinds.list_of_blends))
    case.by_support = {support: change(best) for support, best in case.by_support.items()}
    assert any(claim in found for found in solve_and_judge(case).false_claims)
