"""When cc_salm first reached an objective, and in which stage, read from the log."""

import math
import re
from collections import Counter
from typing import NamedTuple

from benchmarks.records import OURS, SAME_OBJECTIVE, Record, select

STAGES = ("rounding", "tree", "SALM", "search")
_NUMBER = r"-?\d\.\d{8}e[-+]\d+"
_POINT = re.compile(rf"^ *(?P<source>[a-zA-Z].*?) +(?:{_NUMBER}|none) +(?P<best>{_NUMBER}) ")
_NODES = re.compile(rf"^ *\d+ +\d* +(?P<best>{_NUMBER}) +(?:{_NUMBER}|none) ")
_SOURCES = {
    "the model's point": "rounding",
    "rounding": "rounding",
    "SALM": "SALM",
    "HiGHS": "tree",
}


class Step(NamedTuple):
    """A row of the log that shows a best point."""

    stage: str
    best: float
    seconds: float


def steps_of(log: str) -> list[Step]:
    steps = []
    for line in log.splitlines():
        if row := _POINT.match(line) or _NODES.match(line):
            stage = _SOURCES.get(row["source"], "search") if row.re is _POINT else "tree"
            steps.append(Step(stage, float(row["best"]), float(line.split()[-1])))
    return steps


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
