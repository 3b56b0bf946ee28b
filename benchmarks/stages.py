"""Which stage of cc_salm first reached its final objective, read from the log."""

import math
import re
from collections import Counter
from collections.abc import Iterator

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


def first_to_reach(log: str) -> str:
    found = list(_best_values(log))
    reached = (s for s, best in found if math.isclose(best, found[-1][1], rel_tol=SAME_OBJECTIVE))
    return next(reached, "")


def _best_values(log: str) -> Iterator[tuple[str, float]]:
    for line in log.splitlines():
        if row := _POINT.match(line):
            yield _SOURCES.get(row["source"], "search"), float(row["best"])
        elif row := _NODES.match(line):
            yield "tree", float(row["best"])


def stage_rows(records: list[Record]) -> list[list[str]]:
    """Per family of the reference cases, how often each stage was the first."""
    ours = select(records, part="reference", solver=OURS)
    counts = Counter((record.family, record.stage) for record in ours)
    families = dict.fromkeys(record.family for record in ours)
    return [[family, *(str(counts[family, stage]) for stage in STAGES)] for family in families]
