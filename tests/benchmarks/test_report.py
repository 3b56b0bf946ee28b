from dataclasses import replace

from benchmarks.records import Record, append_record, read_records
from benchmarks.reporting.tables import markdown_report
from benchmarks.reporting.targets import evaluate_targets

OURS = Record("reference", "fg", "a", 5, outcome="feasible", objective=101, best=100, seconds=2)
PEER = replace(OURS, solver="cplex", allowed_seconds=20)


def against_peer(peer):
    (target,) = (t for t in evaluate_targets([OURS, peer]) if "no peer" in t.claim)
    return target.is_met


def test_the_report_follows_the_latest_records(tmp_path):
    path = tmp_path / "results.csv"
    solved = replace(OURS, instance="b", objective=-99.995, best=-100, seconds=4)
    for record in (replace(OURS, objective=150), OURS, solved):
        append_record(path, record)
    report = markdown_report(read_records(path))
    assert "| fg | cc_salm | 2 | 2 | 1 | 1.0000% | 3.000 |" in report
    assert "no gap above 0.5% | 1.000% | **missed** |" in report


def test_only_a_feasible_peer_wins_and_only_a_fair_run_loses():
    assert against_peer(replace(PEER, objective=100.995))
    assert not against_peer(replace(PEER, objective=100.9))
    assert against_peer(replace(PEER, objective=90, outcome="infeasible"))
    assert not against_peer(replace(PEER, allowed_seconds=19))
    assert not against_peer(replace(PEER, outcome="crashed"))
