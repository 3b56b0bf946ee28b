"""Measures cc_salm on ordinary convex models, on one thread and in CPU seconds.

The exit status is 1 if proven values disagree, if a checked point refutes a bound, or if cc_salm
fails or returns an infeasible point. Objectives are printed as those of a minimisation.
"""

import argparse
import sys

from benchmarks.isolation import use_one_thread
from benchmarks.ordinary.families import FAMILIES
from benchmarks.ordinary.forms import QUADRATIC
from benchmarks.ordinary.parts import PARTS, Settings


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ordinary", description=__doc__)
    add, names = parser.add_argument, list(FAMILIES | QUADRATIC)
    add("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    add("--families", nargs="+", choices=names, default=names, help="for peers, large and forms")
    add("--seeds", nargs="+", type=int, default=[0], help="the seeds themselves, such as 7 8 9")
    add("--time-limit", type=float, default=20, help="seconds for each solve but cc_salm's in loop")
    arguments = parser.parse_args()
    use_one_thread()
    settings, faults = Settings(arguments.families, arguments.seeds, arguments.time_limit), []
    for name in arguments.parts:
        print(f"\n### {name}\n")
        faults += PARTS[name](settings)
    for fault in faults:
        print(f"\n**Fault:** {fault}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
