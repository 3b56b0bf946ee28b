"""Runs the benchmarks, and writes results.csv, report.md and gap_against_time.png."""

import argparse
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from itertools import chain
from pathlib import Path

from benchmarks import proofs
from benchmarks.cases import FAMILIES, Case, read_cases
from benchmarks.hard.runs import run_hard
from benchmarks.isolation import use_one_thread
from benchmarks.parts import PARTS, run_part
from benchmarks.records import OURS, Record, append_record, read_records
from benchmarks.reference import PEERS, run_case
from benchmarks.reporting.plot import plot_gap_against_time
from benchmarks.reporting.tables import markdown_report


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    arguments = parser.parse_args(argv)
    results = arguments.output / "results.csv"
    if not arguments.report_only:
        needs_data = {"reference", "proofs"} & set(arguments.parts)
        cases = _chosen_cases(parser, arguments) if needs_data else []
        arguments.output.mkdir(parents=True, exist_ok=True)
        use_one_thread()
        for record in _run(cases, arguments):
            append_record(results, record)
            print(_progress(record), flush=True)
    if not results.is_file():
        parser.error(f"there is no {results} to report on")
    records = read_records(results)
    report = markdown_report(records, arguments.baseline and read_records(arguments.baseline))
    (arguments.output / "report.md").write_text(report, encoding="utf-8")
    plot_gap_against_time(records, arguments.output / "gap_against_time.png")
    print(f"The report is in {arguments.output}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="the folder of the public instances")
    add("--output", type=Path, default=Path(__file__).parent / "results", help="a folder")
    parts = ["reference", "proofs", *proofs.GENERATED, "hard", *PARTS]
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    add("--instances", nargs="+", default=["*"], help="names, or patterns such as 'pard*'")
    add("--kappas", nargs="+", type=int)
    add(
        "--solvers",
        nargs="+",
        choices=[OURS, *PEERS],
        default=list(PEERS),
        help=f"{OURS} always runs, since its time sets the limit of the others",
    )
    add("--longest-limit", type=float, default=60.0, help="the most seconds that a peer is given")
    add("--proof-limit", type=float, default=20.0, help="the seconds for each case of `proofs`")
    add("--first-seed", type=int, default=0, help="of the five that `hard` draws")
    add("--baseline", type=Path, help="the results.csv of another version, to compare times with")
    add("--jobs", type=int, default=1, help="models at a time; needs as many idle cores")
    add("--report-only", action="store_true", help="rebuild the report from results.csv")
    return parser


def _chosen_cases(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> list[Case]:
    if arguments.data is None or not arguments.data.is_dir():
        parser.error("--data must name the data folder; see docs/benchmarks.md")
    cases = [
        case
        for case in read_cases(arguments.data)
        if case.family in arguments.families
        and any(fnmatch(case.instance, pattern) for pattern in arguments.instances)
        and (arguments.kappas is None or case.kappa in arguments.kappas)
    ]
    if not cases:
        parser.error("no case of reference.csv matches --families, --instances and --kappas")
    return cases


def _run(cases: list[Case], arguments: argparse.Namespace) -> Iterator[Record]:
    parts, data = arguments.parts, arguments.data and arguments.data.resolve()
    # The longest come first, so that the jobs end together.
    runs = [run_part(part) for part in PARTS if part in parts]
    runs += [run for part, make in proofs.GENERATED.items() if part in parts for run in make()]
    runs += run_hard(arguments.first_seed) if "hard" in parts else ()
    for case in cases:
        if "reference" in parts:
            runs.append(run_case(case, data, arguments.solvers, arguments.longest_limit))
        if "proofs" in parts and case.family in proofs.FAMILIES:
            runs.append(proofs.run_case(case, data, arguments.proof_limit))
    if arguments.jobs > 1:
        with ThreadPoolExecutor(arguments.jobs) as pool:
            yield from chain.from_iterable(pool.map(list, runs))
    else:
        yield from chain.from_iterable(runs)


def _progress(record: Record) -> str:
    name = f"{record.family} {record.instance} {record.kappa or ''}"
    gap = f"gap {record.gap:+.1e}" if record.part == "reference" and record.is_feasible else ""
    gap += f" certified {record.certified_gap:.1e}" if math.isfinite(record.bound) else ""
    status = f"{record.outcome:10} {record.seconds:7.2f} s"
    return f"{name:38} {record.solver:8} {status}  {gap} {record.tag} {record.note}".rstrip()


if __name__ == "__main__":
    main()
