"""The records as Markdown."""

import math
import statistics
from collections.abc import Iterable, Sequence

from benchmarks.hard.targets import COLUMNS as HARD_COLUMNS
from benchmarks.hard.targets import hard_rows
from benchmarks.records import OURS, Record, select
from benchmarks.reporting.targets import evaluate_targets
from benchmarks.stages import STAGES, stage_rows

_PROOF_PARTS = ("proofs", "limits", "ridge")


def markdown_report(records: list[Record], baseline: list[Record] | None = None) -> str:
    reference = select(records, part="reference")
    sections = {
        "Targets": _targets(records, baseline),
        "By family and solver": _summary(reference),
        f"{OURS} by case": _cases(select(reference, solver=OURS)),
        "The first stage to reach the answer": _table(("Family", *STAGES), stage_rows(records)),
        "Proofs": _proofs([r for r in records if r.part in _PROOF_PARTS]),
        "Hard landscapes": _table(HARD_COLUMNS, hard_rows(records)),
        "Generated models": _generated(records),
        "Runs without a feasible answer": _failures(records),
    }
    return "\n".join(f"### {title}\n\n{body}" for title, body in sections.items() if body)


def _targets(records: list[Record], baseline: list[Record] | None) -> str:
    rows = [
        (target.claim, target.measured, "met" if target.is_met else "**missed**")
        for target in evaluate_targets(records, baseline)
    ]
    return _table(("Target", "Measured", "Result"), rows)


def _summary(records: list[Record]) -> str:
    attempts = [r for r in records if r.outcome != "skipped"]
    rows = []
    for family in dict.fromkeys(r.family for r in attempts):
        for solver in dict.fromkeys(r.solver for r in records):
            if not (runs := select(attempts, family=family, solver=solver)):
                continue
            feasible = [r for r in runs if r.is_feasible]
            worst = _percent(max((r.gap for r in feasible), default=math.nan))
            times = [r.seconds for r in runs if not math.isnan(r.seconds)]
            median = _number(statistics.median(times or [math.nan]))
            solved = sum(r.is_solved for r in runs)
            rows.append((family, solver, len(runs), len(feasible), solved, worst, median))
    header = ("Family", "Solver", "Cases", "Feasible", "Within 1e-4", "Worst gap", "Median (s)")
    return _table(header, rows)


def _cases(records: list[Record]) -> str:
    rows = [
        (
            r.family,
            r.instance,
            r.kappa,
            *map(_percent, (r.gap, r.certified_gap)),
            *_times(r),
            r.tag or r.outcome,
        )
        for r in records
    ]
    header = ("Family", "Instance", "kappa", "Gap", "Certified", "Time (s)", "Build (s)", "Tag")
    return _table(header, rows)


def _proofs(records: list[Record]) -> str:
    rows = []
    for family, solver in dict.fromkeys((r.family, r.solver) for r in records):
        runs = [r for r in select(records, family=family, solver=solver) if r.outcome != "skipped"]
        if runs:
            gaps, times = [r.certified_gap for r in runs], [r.seconds for r in runs]
            spread = (_percent(statistics.median(gaps)), _percent(max(gaps)))
            spread += (_number(statistics.median(times)), _number(max(times)))
            rows.append((family, solver, len(runs), sum(r.is_proven for r in runs), *spread))
    header = ("Family", "Solver", "Cases", "Proven", "Median gap", "Worst gap")
    return _table((*header, "Median (s)", "Longest (s)"), rows)


def _generated(records: list[Record]) -> str:
    rows = [
        (r.part, f"{r.family}: {r.instance}", *_times(r), _number(r.peak_mib, 0), r.tag or "-")
        for r in records
        if r.part not in ("reference", "hard", *_PROOF_PARTS)
    ]
    text = _table(("Part", "Model", "Time (s)", "Build (s)", "Peak (MiB)", "Tag"), rows)
    desks = {r.instance: r for r in select(records, family="desk", outcome="feasible")}
    if "limit" in desks:
        text += f"\nThe desk model's certified gap is {desks['limit'].certified_gap:.3%}.\n"
    if len(desks) == 2:
        limited, free = desks["limit"], desks["no limit"]
        text += (
            f"\nThe desk model scores {limited.objective:.5f} with {limited.nonzeros} holdings, "
            f"{-limited.gap_to(free.objective):.3%} below the {free.objective:.5f} of the same "
            "model with no limit on the count.\n"
        )
    return text


def _failures(records: list[Record]) -> str:
    groups: dict[tuple[str, str, str], list[str]] = {}
    for r in records:
        if r.outcome not in ("feasible", "measured"):
            groups.setdefault((r.family, r.solver, r.outcome), []).append(r.note)
    rows = [(*key, len(notes), notes[0].replace("|", "/")) for key, notes in groups.items()]
    return _table(("Family", "Solver", "Outcome", "Runs", "First reason"), rows)


def _times(record: Record) -> tuple[str, str]:
    return _number(record.seconds), _number(record.build_seconds)


def _number(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}f}" if math.isfinite(value) else "-"


def _percent(gap: float) -> str:
    # Adding zero drops the sign of a gap that rounds to nothing.
    return f"{round(gap, 6) + 0.0:.4%}" if math.isfinite(gap) else "-"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    if len(lines) == 2:
        return ""
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
