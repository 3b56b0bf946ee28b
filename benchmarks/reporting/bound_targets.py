"""The targets for bounds and proofs, each worked out from the records."""

import math
import statistics
from collections.abc import Iterator

from benchmarks.records import OURS, SAME_OBJECTIVE, Record, Target, select

PORTFOLIOS = ("orlib", "fg", "buyin")


def bound_targets(records: list[Record], baseline: list[Record]) -> Iterator[Target]:
    """Those for which there are records. `baseline` holds the runs of an earlier version."""
    yield from _valid(records)
    yield from _by_default(select(records, part="reference", solver=OURS), baseline)
    yield from _proofs(select(records, part="proofs"))
    yield from _generated(records)


def _valid(records: list[Record]) -> Iterator[Target]:
    """Against every solver's checked answer. A published value may be rounded."""
    least: dict[tuple, float] = {}
    for r in records:
        # The loss of an exact fit is rounding, which `best` allows for.
        key, known = r.case[1:], [r.objective] if r.is_feasible and r.part != "hard" else []
        least[key] = min([least.get(key, math.inf), *known, r.best + abs(r.best) * SAME_OBJECTIVE])
    bounded = [r for r in select(records, solver=OURS) if math.isfinite(r.bound)]
    if runs := [r for r in bounded if r.family != "desk"]:  # which is maximised
        # A peer's answer may gain this much by missing rows within the judge's tolerance.
        wrong = sum(r.bound > least[r.case[1:]] + 10 * SAME_OBJECTIVE * abs(r.bound) for r in runs)
        claim = "No bound is above a known feasible value"
        yield Target(claim, f"{wrong} of {len(runs)} are", wrong == 0)


def _by_default(ours: list[Record], baseline: list[Record]) -> Iterator[Target]:
    runs = [r for r in ours if r.family in ("fg", "buyin")]
    if gaps := [r.certified_gap for r in runs]:
        median, worst = statistics.median(gaps), max(gaps)
        claim = "`fg` and `buyin` by default: a certified gap of 1% at the median, and 6% at worst"
        yield Target(claim, f"{median:.3%} and {worst:.3%}", median <= 0.01 and worst <= 0.06)
    before = {r.case: r.seconds for r in select(baseline, solver=OURS, outcome="feasible")}
    if ratios := [r.seconds / before[r.case] for r in runs if r.case in before]:
        measured = (
            f"median {statistics.median(ratios):.2f}, worst {max(ratios):.2f} of {len(ratios)}"
        )
        claim = "`fg` and `buyin` by default: at most 1.5 times the baseline's time"
        yield Target(claim, measured, all(ratio <= 1.5 for ratio in ratios))


def _proofs(records: list[Record]) -> Iterator[Target]:
    ours = {r.case: r for r in select(records, solver=OURS) if r.family in PORTFOLIOS}
    if ours:
        proven = sum(r.is_proven for r in ours.values())
        claim = "At least 85% of `orlib`, `fg` and `buyin` are proven to 1e-4"
        yield Target(claim, f"{proven} of {len(ours)}", proven >= 0.85 * len(ours))
    for peer in ("cplex", "cplex perspective"):
        runs = [r for r in select(records, solver=peer) if r.family != "orlib" and r.case in ours]
        if runs := [r for r in runs if r.outcome != "skipped"]:
            lost = sum(
                not ours[r.case].is_proven and ours[r.case].certified_gap > r.certified_gap
                for r in runs
            )
            void = sum(r.outcome in ("crashed", "stopped") for r in runs)
            measured = f"wider on {lost} of {len(runs)}" + (f"; {void} did not end" if void else "")
            claim = f"`fg` and `buyin`: our gap is no wider than that of {peer} in as much time"
            yield Target(claim, measured, lost == void == 0)
    if runs := select(records, family="orlib", solver="cplex"):
        # A peer that did not finish counts at the time it had, which is in its favour.
        theirs = statistics.median(r.seconds for r in runs)
        mine = statistics.median(_to_proof(r) for r in ours.values() if r.family == "orlib")
        claim = "`orlib`: the median time to a proof is at most twice that of CPLEX"
        yield Target(claim, f"{mine:.2f} s against {theirs:.2f} s", mine <= 2 * theirs)


def _generated(records: list[Record]) -> Iterator[Target]:
    limits = select(records, part="limits")
    for family in dict.fromkeys(r.family for r in limits):
        ours = {r.case: r for r in select(limits, family=family, solver=OURS)}
        peers = [r for r in limits if r.case in ours and r.solver != OURS and r.seconds > 0]
        if ratios := [_to_proof(ours[r.case]) / r.seconds for r in peers]:
            most, median = 5 if peers[0].solver == "cplex" else 2, statistics.median(ratios)
            claim = f"{family}: at the median, at most {most} times as long as {peers[0].solver}"
            yield Target(claim, f"median {median:.2f}, worst {max(ratios):.2f}", median <= most)
    peers = {r.case: r for r in select(records, solver="okridge", outcome="feasible")}
    for run in select(records, part="ridge", solver=OURS):
        measured = f"gap {run.certified_gap:.4%} in {run.seconds:.2f} s"
        if run.case in peers:
            measured += f", {run.seconds / peers[run.case].seconds:.2f} times OKRidge's time"
        yield Target(f"Ridge subset, {run.instance}, is proven", measured, run.is_proven)


def _to_proof(run: Record) -> float:
    return run.seconds if run.is_proven else math.inf
