"""The project's targets, each worked out from the records."""

import math
import statistics
from collections.abc import Iterator

from benchmarks.hard.targets import hard_targets
from benchmarks.records import (
    OURS,
    PEER_TIME_FACTOR,
    SAME_OBJECTIVE,
    SOLVED_GAP,
    Record,
    Target,
    select,
)
from benchmarks.reporting.bound_targets import bound_targets

WORST_GAP = 0.005
MEMORY_MIB = 1024


def evaluate_targets(records: list[Record], baseline: list[Record] | None = None) -> list[Target]:
    """Those for which there are records."""
    groups = (
        _quality,
        _against_peers,
        _speed,
        hard_targets,
        _scale,
        _cluster,
        _translation,
        _tagging,
    )
    targets = [target for group in groups for target in group(records)]
    return [*targets, *bound_targets(records, baseline or [])]


def _ours(records: list[Record]) -> list[Record]:
    return select(records, part="reference", solver=OURS)


def _quality(records: list[Record]) -> Iterator[Target]:
    if runs := [r for r in _ours(records) if r.family in ("orlib", "regression")]:
        tagged = sum(r.is_feasible and r.tag == "CC-S" for r in runs)
        claim = "Every `orlib` and `regression` answer is feasible and CC-S"
        yield Target(claim, f"{tagged} of {len(runs)}", tagged == len(runs))
    plain = [r for r in _ours(records) if r.family != "buyin"]
    for name, runs, share, wording in (
        ("Without `buyin`", plain, 0.95, "95%"),
        ("`buyin`", select(_ours(records), family="buyin"), 8 / 9, "8 in 9"),
    ):
        if runs:
            solved, worst = sum(r.is_solved for r in runs), max(r.gap for r in runs)
            claim = f"{name}: at least {wording} within 1e-4 of `best`"
            yield Target(claim, f"{solved} of {len(runs)}", solved / len(runs) >= share)
            yield Target(f"{name}: no gap above 0.5%", f"{worst:.3%}", worst <= WORST_GAP)


def _against_peers(records: list[Record]) -> Iterator[Target]:
    ours = {r.case: r for r in _ours(records)}
    peers = [r for r in records if r.solver != OURS and r.outcome != "skipped" and r.case in ours]

    def wins(runs: list[Record], margin: float) -> int:
        return sum(r.is_feasible and ours[r.case].gap_to(r.objective) > margin for r in runs)

    if runs := select(peers, family="fg"):
        won = wins(runs, SOLVED_GAP)
        measured = f"better in {won} of {len(runs)} runs"
        # A peer that crashed or was denied its time says nothing in our favour.
        void = sum(
            r.outcome == "crashed" or r.allowed_seconds < PEER_TIME_FACTOR * ours[r.case].seconds
            for r in runs
        )
        if void:
            measured += f"; {void} crashed or had less time"
        claim = "`fg`: with ten times our time, no peer is better by more than 1e-4"
        yield Target(claim, measured, won == void == 0)
    if runs := select(peers, solver="abess", outcome="feasible"):
        won = wins(runs, SAME_OBJECTIVE)
        yield Target("Never worse than abess", f"worse on {won} of {len(runs)}", won == 0)


def _speed(records: list[Record]) -> Iterator[Target]:
    # A run that was stopped does not report its size, so take that from any run of the instance.
    large = {r.instance for r in records if r.entries == 400}
    largest = [r for r in select(_ours(records), family="fg") if r.instance in large]
    for name, runs, most in (
        ("`fg` with 400 assets", largest, 3),
        ("`buyin`", select(_ours(records), family="buyin"), 10),
    ):
        if runs:
            ratio = statistics.median(r.builds if r.is_feasible else math.inf for r in runs)
            claim = f"{name}: the median solve takes at most {most} times the build"
            yield Target(claim, f"{ratio:.2f} times", ratio <= most)
    if largest:
        ratios = [r.reached_seconds / r.build_seconds for r in largest]
        yield Target(
            "`fg` with 400 assets: the best point is in hand within the time of the build",
            f"{statistics.median(ratios):.2f} times, and {max(ratios):.2f} at worst",
            max(ratios) <= 1,
        )


def _cluster(records: list[Record]) -> Iterator[Target]:
    if len(runs := select(records, part="cluster", outcome="feasible")) == 2:
        alone, pooled = sorted(runs, key=lambda run: run.instance != "no workers")
        yield Target(
            "Two worker processes give the same answer to 32 starts, at 1.6 times the speed",
            f"{alone.seconds / pooled.seconds:.2f} times",
            alone.objective == pooled.objective and alone.seconds >= 1.6 * pooled.seconds,
        )


def _scale(records: list[Record]) -> Iterator[Target]:
    runs = {(r.family, r.instance): r for r in records if r.part in ("scale", "desk")}
    for form in ("variables", "expressions"):
        small, large = (runs.get((f"factor {form}", assets)) for assets in ("500", "5000"))
        if small and large:
            ratio = large.seconds / small.seconds
            claim = f"Factor model with {form}: 5,000 assets take at most 15 times as long as 500"
            is_met = small.is_feasible and large.is_feasible and ratio <= 15
            yield Target(claim, f"{ratio:.1f} times", is_met)
            yield _memory(f"Factor model with {form}: 5,000 assets solve", large)
    if run := runs.get(("factor variables", "100000")):
        yield Target(
            "Factor model: 100,000 assets take at most 10 times the build, in under 2 GiB",
            f"{run.builds:.1f} times, {run.peak_mib:.0f} MiB",
            run.is_feasible and run.builds <= 10 and run.peak_mib < 2 * MEMORY_MIB,
        )
    if run := runs.get(("planted regression", "500 x 5000")):
        yield Target(
            "500 x 5,000 regression: the planted features, in at most 3 times the build",
            f"{run.recovered_share:.0%} recovered, {run.builds:.2f} times",
            run.is_feasible and run.recovered_share == 1 and run.builds <= 3,
        )
    if run := runs.get(("desk", "limit")):
        yield _memory("The desk model solves", run)


def _memory(claim: str, run: Record) -> Target:
    measured = f"{run.peak_mib:.0f} MiB" if run.is_feasible else run.outcome
    return Target(
        f"{claim} in under 1 GiB", measured, run.is_feasible and run.peak_mib < MEMORY_MIB
    )


def _translation(records: list[Record]) -> Iterator[Target]:
    for run in select(records, part="translation"):
        claim = f"Translating {run.instance} takes at most twice the build"
        yield Target(claim, f"{run.builds:.2f} times", run.builds <= 2)


def _tagging(records: list[Record]) -> Iterator[Target]:
    for run in select(records, part="tagging"):
        yield Target(
            "Tagging 400 assets takes under a tenth of the solve, or under 50 ms",
            f"{1000 * run.tagging_seconds:.1f} ms, against a solve of {run.seconds:.2f} s",
            run.tagging_seconds < max(0.05, run.seconds / 10),
        )
