"""Compares this clone with an earlier commit, family by family.

The two versions solve each model at the same time, on one thread each. The exit status is 1 if a
family takes over 1.3 times the CPU time or the peak memory, or if a proof or an answer is lost.
"""

import argparse
import contextlib
import io
import json
import math
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from benchmarks.compare.catalogue import Model, catalogue
from benchmarks.isolation import use_one_thread

ROOT = Path(__file__).parents[2]
MOST_GROWTH = 1.3
SAME_OBJECTIVE = 1e-4


class Measured(NamedTuple):
    """One solve. The objective and its bound are those of a minimisation."""

    seconds: float = math.nan
    build_seconds: float = math.nan
    mib: float = math.nan
    objective: float = math.inf
    bound: float = -math.inf
    error: str = ""

    @property
    def is_proven(self) -> bool:
        return self.objective - self.bound <= 1.01 * SAME_OBJECTIVE * abs(self.objective) < math.inf

    def is_worse_than(self, other: "Measured") -> bool:
        # The constant serves an exact fit, whose objective is only rounding.
        return self.objective > other.objective + SAME_OBJECTIVE * abs(other.objective) + 1e-12


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    use_one_thread()
    by_family: dict[str, list[tuple[Measured, Measured]]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        command = ["git", "-C", ROOT, "archive", arguments.commit, "pyomo_cc"]
        archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        stack.enter_context(tarfile.open(fileobj=io.BytesIO(archive))).extractall(folder)
        workers = [stack.enter_context(_worker(path, arguments)) for path in (folder, ROOT)]
        for number, model in enumerate(catalogue(arguments.data, arguments.seed)):
            if _matches(model.family, arguments.families) and _matches(
                model.name, arguments.models
            ):
                for worker in workers:
                    print(number, file=worker.stdin, flush=True)
                old, new = (Measured(**json.loads(worker.stdout.readline())) for worker in workers)
                by_family[model.family].append((old, new))
                print(_progress(model, old, new), file=sys.stderr, flush=True)
    print("| Family | Models | Seconds | Ratio | MiB | Ratio | Proven | Worse | Better | Faults |")
    print("| --- " * 10 + "|")
    faults = [_report(family, pairs, arguments.allow) for family, pairs in by_family.items()]
    return int(any(faults) or not faults)


def faults_of(pairs: list[tuple[Measured, Measured]]) -> list[str]:
    """Return the ways in which the second of each pair falls behind the first, over a family."""
    seconds, mib = _ratios(pairs)
    # Without a proof the answers differ by chance, so there a sign test decides.
    signs = [new.is_worse_than(old) - old.is_worse_than(new) for old, new in pairs]
    is_worse = sum(signs) > 2 * math.sqrt(sum(map(abs, signs)))
    found = {
        "error": any(new.error for _, new in pairs),
        "slower": seconds > MOST_GROWTH,
        "larger": mib > MOST_GROWTH,
        "lost a proof": any(old.is_proven and not new.is_proven for old, new in pairs),
        "worse": is_worse or any(o.is_proven and n.is_worse_than(o) for o, n in pairs),
    }
    return [fault for fault, holds in found.items() if holds]


def _ratios(pairs: list[tuple[Measured, Measured]]) -> tuple[float, float]:
    """Return the ratio of the total times, and the largest ratio of peak memory."""
    if not (pairs := [pair for pair in pairs if not (pair[0].error or pair[1].error)]):
        return math.nan, math.nan
    seconds = sum(new.seconds for _, new in pairs) / sum(old.seconds for old, _ in pairs)
    return seconds, max(new.mib / old.mib for old, new in pairs)


def _report(family: str, pairs: list[tuple[Measured, Measured]], allowed: list[str]) -> bool:
    faults, (old, new) = faults_of(pairs), zip(*pairs, strict=True)
    if is_excused := "slower" in faults and _matches(family, allowed):
        faults.remove("slower")
    seconds, mib = _ratios(pairs)
    cells = (
        *(family, len(pairs), f"{sum(one.seconds for one in new):.1f}", f"{seconds:.2f}"),
        *(f"{max(one.mib for one in new):.0f}", f"{mib:.2f}"),
        " to ".join(str(sum(one.is_proven for one in side)) for side in (old, new)),
        *(sum(map(Measured.is_worse_than, *sides)) for sides in ((new, old), (old, new))),
        ", ".join(faults + ["slower, as allowed"] * is_excused),
    )
    print("|", " | ".join(map(str, cells)), "|")
    return bool(faults)


def _progress(model: Model, old: Measured, new: Measured) -> str:
    sides = (
        one.error
        or f"{one.seconds:6.2f} s {one.mib:5.0f} MiB {one.objective:12.7g} {one.bound:10.5g}"
        for one in (old, new)
    )
    return (
        f"{f'{model.family}: {model.name}':44} {' -> '.join(sides)}  build {new.build_seconds:.2f}"
    )


def _matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatch(name, pattern) for pattern in patterns)


def _worker(package: str | Path, arguments: argparse.Namespace) -> subprocess.Popen:
    command = [sys.executable, Path(__file__).with_name("worker.py"), package, str(arguments.seed)]
    command += [arguments.data] * bool(arguments.data)
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    add = parser.add_argument
    add("commit", help="the earlier version")
    add(
        "--data",
        type=Path,
        help="the folder of the public instances, without which they are left out",
    )
    add("--families", nargs="+", default=["*"], help="names or patterns")
    add("--models", nargs="+", default=["*"], help="names or patterns")
    add("--allow", nargs="+", default=[], metavar="FAMILY", help="these may be slower")
    add("--seed", type=int, default=0, help="of the generated models")
    return parser


if __name__ == "__main__":
    sys.exit(main())
