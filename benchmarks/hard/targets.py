"""How cc_salm stands beside the textbook methods."""

import statistics
from collections.abc import Iterator

from benchmarks.records import OURS, Record, Target, select

COLUMNS = (
    *("Family", "Textbook method", "Seeds", "As good", "Better"),
    *("Its time (s)", "Ours to its value (s)", "Our solve (s)"),
)


def hard_rows(records: list[Record]) -> Iterator[tuple[object, ...]]:
    """The times are medians."""
    for family in dict.fromkeys(r.family for r in select(records, part="hard")):
        ours, peers = zip(*_pairs(records, family=family), strict=True)
        times = ((r.seconds for r in peers), (r.reached_seconds for r in ours))
        medians = map(statistics.median, (*times, (r.seconds for r in ours)))
        # A peer's `best` is its loss plus what is negligible.
        pairs = zip(ours, peers, strict=True)
        better = sum(r.objective < 2 * peer.objective - peer.best for r, peer in pairs)
        counts = len(ours), sum(r.gap <= 0 for r in ours), better
        yield family, peers[0].solver, *counts, *(f"{median:.2f}" for median in medians)


def hard_targets(records: list[Record]) -> Iterator[Target]:
    if pairs := _pairs(records):
        count = sum(ours.gap <= 0 for ours, _ in pairs)
        claim = "Hard landscapes: at least as good as the textbook on 95%"
        yield Target(claim, f"{count} of {len(pairs)}", count >= 0.95 * len(pairs))
    if pairs := _pairs(records, family="best subset"):
        ratios = [ours.reached_seconds / peer.seconds for ours, peer in pairs]
        yield Target(
            "Correlated best subset: the tabu search's value in at most twice its time",
            f"{statistics.median(ratios):.2f} times, and {max(ratios):.2f} at worst",
            max(ratios) <= 2,
        )


def _pairs(records: list[Record], **wanted: object) -> list[tuple[Record, Record]]:
    runs = select(records, part="hard", **wanted)
    peers = {(r.family, r.instance): r for r in runs if r.solver != OURS}
    return [(r, peers[r.family, r.instance]) for r in select(runs, solver=OURS)]
