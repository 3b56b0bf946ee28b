"""Measures one version of the package. It reads numbers of models, and answers in JSON lines.

Run as `python worker.py PACKAGE_FOLDER SEED [DATA_FOLDER]`. Each model is solved in a forked child,
so that its peak memory is its own.
"""

import gc
import json
import os
import resource
import sys
import time
from pathlib import Path
from typing import Any


def main(package: str, seed: str, data: str | None = None) -> None:
    sys.path[:1] = [package, str(Path(__file__).parents[2])]
    import pyomo.environ as pyo

    from benchmarks.compare.catalogue import catalogue
    from benchmarks.problems.synthetic import dense_quadratic

    models, solver = list(catalogue(data and Path(data), int(seed))), pyo.SolverFactory("cc_salm")
    answers, sys.stdout = sys.stdout, sys.stderr
    for preset in ("paper", "default"):  # to load the libraries
        solver.solve(dense_quadratic(assets=6, kappa=2)(), preset=preset)
    for line in sys.stdin:
        if not (child := os.fork()):
            try:
                print(json.dumps(_measured(models[int(line)], solver)), file=answers, flush=True)
            except BaseException as error:
                print(json.dumps({"error": repr(error)[:200]}), file=answers, flush=True)
            os._exit(0)
        if status := os.waitpid(child, 0)[1]:
            print(json.dumps({"error": f"exit status {status}"}), file=answers, flush=True)


def _measured(entry: Any, solver: Any) -> dict[str, float]:
    build = entry.prepare()
    began = time.process_time()
    model = build()
    build_seconds = time.process_time() - began
    gc.collect()
    began = time.process_time()
    found = solver.solve(model, **entry.options).problem
    seconds, ends = time.process_time() - began, (found.lower_bound, found.upper_bound)
    bound, objective = ends if found.sense > 0 else (-ends[1], -ends[0])
    unit = 1 if sys.platform == "darwin" else 1024
    mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20
    return {
        "seconds": seconds,
        "build_seconds": build_seconds,
        "mib": mib,
        "objective": objective,
        "bound": bound,
    }


if __name__ == "__main__":
    main(*sys.argv[1:])
