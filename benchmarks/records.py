"""One measurement, and the CSV file that collects them."""

import csv
import math
from dataclasses import asdict, dataclass, fields
from pathlib import Path

OURS = "cc_salm"
SOLVED_GAP = 1e-4
PEER_TIME_FACTOR = 10
# Two solvers that choose the same support differ by less than this.
SAME_OBJECTIVE = 1e-6


@dataclass(frozen=True)
class Target:
    claim: str
    measured: str
    is_met: bool


@dataclass(frozen=True)
class Record:
    part: str
    family: str
    instance: str
    kappa: int = 0
    level: str = ""
    solver: str = OURS
    outcome: str = ""
    """feasible, infeasible, no answer, skipped, stopped, crashed; or measured, with no solve."""
    objective: float = math.nan
    bound: float = math.nan
    """As the solver reports it."""
    best: float = math.nan
    seconds: float = math.nan
    reached_seconds: float = math.nan
    """Of cc_salm: until it had its answer or, in the `hard` part, a point as good as `best`."""
    build_seconds: float = math.nan
    allowed_seconds: float = math.nan
    tagging_seconds: float = math.nan
    peak_mib: float = math.nan
    entries: int = 0
    nonzeros: int = 0
    recovered_share: float = math.nan
    tag: str = ""
    stage: str = ""
    """Of cc_salm: the first to reach the final objective."""
    note: str = ""

    @property
    def case(self) -> tuple[str, str, str, int, str]:
        return self.part, self.family, self.instance, self.kappa, self.level

    @property
    def is_feasible(self) -> bool:
        return self.outcome == "feasible"

    @property
    def is_solved(self) -> bool:
        return self.gap <= SOLVED_GAP

    @property
    def gap(self) -> float:
        return self.gap_to(self.best)

    @property
    def certified_gap(self) -> float:
        """Between the checked answer and the solver's bound; infinite without either."""
        if not (self.is_feasible and math.isfinite(self.bound)):
            return math.inf
        return abs(self.objective - self.bound) / (abs(self.objective) or 1.0)

    @property
    def is_proven(self) -> bool:
        return self.certified_gap <= SOLVED_GAP + SAME_OBJECTIVE

    @property
    def builds(self) -> float:
        """The time, in units of the time that Pyomo took to build the model."""
        return self.seconds / self.build_seconds

    def gap_to(self, objective: float) -> float:
        """The relative excess over `objective`; infinite without a feasible answer."""
        if not self.is_feasible:
            return math.inf
        return (self.objective - objective) / (abs(objective) or 1.0)


def append_record(path: Path, record: Record) -> None:
    with open(path, "a", newline="") as file:
        writer = csv.DictWriter(file, [field.name for field in fields(Record)])
        if file.tell() == 0:
            writer.writeheader()
        writer.writerow(asdict(record))


def read_records(path: Path) -> list[Record]:
    """Of a measurement that was repeated, only the latest."""
    with open(path, newline="") as file:
        records = [
            Record(**{f.name: f.type(row[f.name]) for f in fields(Record) if f.name in row})
            for row in csv.DictReader(file)
        ]
    return list({(record.case, record.solver): record for record in records}.values())


def select(records: list[Record], **wanted: object) -> list[Record]:
    return [r for r in records if all(getattr(r, name) == value for name, value in wanted.items())]
