"""When cc_salm first reached an objective, and in which stage."""

import math
from collections import Counter
from typing import Any, NamedTuple

from benchmarks.records import OURS, SAME_OBJECTIVE, Record, select

STAGES = ("rounding", "tree", "SALM", "search")
_COUNTED_AS = {"HiGHS": "tree", "enumeration": "search"}


class Step(NamedTuple):
    """A new best point."""

    stage: str
    best: float
    seconds: float


def steps_of(statistics: Any) -> list[Step]:
    return [Step(_COUNTED_AS.get(s, s), best, seconds) for seconds, s, best in statistics.progress]


def first_to_reach(steps: list[Step], value: float = math.nan) -> Step:
    """The first that is no higher than the value or, without one, as good as the last step."""
    for step in steps:
        if step.best <= value or (
            math.isnan(value) and math.isclose(step.best, steps[-1].best, rel_tol=SAME_OBJECTIVE)
        ):
            return step
    return Step("", math.nan, math.inf)


def stage_rows(records: list[Record]) -> list[list[str]]:
    """Per family of the reference cases, how often each stage was the first."""
    ours = select(records, part="reference", solver=OURS)
    counts = Counter((record.family, record.stage) for record in ours)
    families = dict.fromkeys(record.family for record in ours)
    return [[family, *(str(counts[family, stage]) for stage in STAGES)] for family in families]
