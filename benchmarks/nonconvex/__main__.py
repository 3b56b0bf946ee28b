"""Runs cc_salm, also on other forms, its peers and its ablations on the nonconvex families."""

import argparse
import csv
import math
import multiprocessing
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from pathlib import Path

from benchmarks.isolation import use_one_thread
from benchmarks.nonconvex.families import FAMILIES
from benchmarks.nonconvex.forms import COUNT, FORMS
from benchmarks.nonconvex.runs import ABLATIONS, NEAR, OURS, PEERS, Task, run

BEST_KNOWN = Path(__file__).with_name("best_known.csv")
FAR = 0.1
# A peer may not notice its limit within one subproblem.
_OVERTIME, _LONGEST = 30, 1800

Results = dict[tuple[str, str, int], tuple[float, float]]
"""By solver, family and seed: the objective as minimised, and the seconds."""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nonconvex", description=__doc__)
    add, solvers = parser.add_argument, (*OURS, *FORMS, COUNT, *PEERS, *ABLATIONS)
    add(
        "--solvers", nargs="*", default=["default"], help=f"names or patterns: {'; '.join(solvers)}"
    )
    add("--families", nargs="+", default=["*"], help="names or patterns")
    add("--seeds", type=int, nargs="+", default=list(range(10, 15)))
    add("--jobs", type=int, default=1, help="how many models run at a time")
    add("--output", type=Path, default=Path("benchmarks/results/nonconvex.csv"))
    add("--update", action="store_true", help="write better values of cc_salm to best_known.csv")
    arguments = parser.parse_args()
    use_one_thread()
    multiprocessing.set_forkserver_preload(["benchmarks.nonconvex.runs"])
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.touch()
    models = [(f, s) for s in arguments.seeds for f in _matching(FAMILIES, arguments.families)]
    for solver in _matching(solvers, arguments.solvers):
        _run_all(solver, models, arguments.output, arguments.jobs)
    results = _read(arguments.output)
    best = _best_known(results)
    if arguments.update:
        rows = [f"{family},{seed},{value:.9g}" for (family, seed), value in sorted(best.items())]
        BEST_KNOWN.write_text("\n".join(["family,seed,least", *rows, ""]))
    print(*_table({key: r for key, r in results.items() if key[1:] in models}, best), sep="\n")


def _matching(names: Iterable[str], patterns: list[str]) -> list[str]:
    return [name for name in names if any(fnmatch(name, pattern) for pattern in patterns)]


def _run_all(solver: str, models: list[tuple[str, int]], output: Path, jobs: int) -> None:
    """Those that the file lacks. A peer gets the seconds that the default options took."""
    results = _read(output)
    best, tasks = _best_known(results), []
    for model in models:
        if solver not in OURS and ("default", *model) not in results:
            raise SystemExit(f"'{solver}' is compared with 'default', so run that first.")
        if (solver, *model) not in results:
            seconds = results.get(("default", *model), (0, math.nan))[1]
            tasks.append(Task(solver, *model, seconds, best.get(model, -math.inf)))
    with ThreadPoolExecutor(jobs) as pool:
        for task, (value, seconds) in zip(tasks, pool.map(_isolated, tasks), strict=True):
            with output.open("a", newline="") as file:
                csv.writer(file).writerow([*task[:3], float(value), f"{seconds:.2f}"])


def _isolated(task: Task) -> tuple[float, float]:
    allowed = task.seconds + _OVERTIME if task.solver in PEERS else _LONGEST
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        try:
            return pool.apply_async(run, (task,)).get(allowed)
        except multiprocessing.TimeoutError:
            return math.inf, allowed


def _read(output: Path) -> Results:
    with output.open(newline="") as file:
        rows = list(csv.reader(file))
    return {(who, family, int(seed)): (float(v), float(s)) for who, family, seed, v, s in rows}


def _best_known(results: Results) -> dict[tuple[str, int], float]:
    """A peer's value counts too, once it is better by more than its tolerances could make it."""
    with BEST_KNOWN.open(newline="") as file:
        best = {(r["family"], int(r["seed"])): float(r["least"]) for r in csv.DictReader(file)}
    for (solver, family, seed), (value, _) in results.items():
        margin = NEAR / 10 * abs(value) if solver in PEERS else 0.0
        if value + margin < best.get((family, seed), math.inf):
            best[family, seed] = value
    return best


def _table(results: Results, best: dict[tuple[str, int], float]) -> Iterator[str]:
    yield "| Solver | Models | Within 0.1% | Over 10% off | No point | Mean seconds | Missed |"
    yield "| --- " * 7 + "|"
    for solver in dict.fromkeys(key[0] for key in results):
        runs = {key[1:]: result for key, result in results.items() if key[0] == solver}
        gaps = {
            m: (value - best.get(m, 0.0)) / (abs(best.get(m, 1.0)) or 1.0)
            for m, (value, _) in runs.items()
        }
        missed = [f"{family} {seed}" for (family, seed), gap in gaps.items() if gap > NEAR]
        counts = (
            len(gaps),
            len(gaps) - len(missed),
            sum(gap > FAR for gap in gaps.values()),
            sum(gap == math.inf for gap in gaps.values()),
        )
        seconds = sum(seconds for _, seconds in runs.values()) / len(runs)
        names = ", ".join(missed) if 2 * len(missed) < len(gaps) else "most"
        yield f"| {solver} | {' | '.join(map(str, counts))} | {seconds:.1f} | {names} |"


if __name__ == "__main__":
    main()
