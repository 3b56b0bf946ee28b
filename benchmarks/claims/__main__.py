"""Judges cc_salm's claims on random models. The exit status is 1 if any is false."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from benchmarks.claims.trials import Population, Trial, run_trial, run_trials
from benchmarks.judges import judge
from benchmarks.judges.writer import pyomo_model

SHORTFALLS = (
    judge.MISSED,
    judge.NO_POINT,
    judge.INFEASIBLE_UNPROVEN,
    judge.UNBOUNDED_UNPROVEN,
    judge.NOT_OPTIMAL,
)


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    population = Population(arguments.kinds, arguments.size, arguments.truths)
    if arguments.show is not None:
        if not population.is_enumerated(arguments.show):
            description = population.drawn(arguments.show)
            pyomo_model(description).pprint()
            print(f"Witness, in base units: {population.truth_of(description).witness}")
        trial = run_trial(arguments.show, population, time_limit=arguments.time_limit, tee=True)
        print(_line(trial))
        return int(bool(trial.verdict.false_claims))
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    trials = []
    for trial in run_trials(list(seeds), population, arguments.jobs, arguments.time_limit):
        trials.append(trial)
        if _needs_a_look(trial):
            print(_line(trial), flush=True)
    print(_summary(trials))
    return int(any(trial.verdict.false_claims for trial in trials))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.claims", description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=300, help="how many models")
    add("--first", type=int, default=0, help="the first seed")
    add("--seeds", type=int, nargs="+", help="these seeds, instead of a range")
    add(
        "--kinds",
        choices=("all", "smooth", "discrete", "printed", "curved", "enumerated"),
        default="all",
        help="discrete models have kinks, integers, SOS, tables, disjunctions, parts or a "
        "variable count; printed ones have losses, roots, ratios or binaries that must be "
        "rewritten; curved ones have terms that are convex only on a range; "
        "enumerated ones have far or unattained optima, lists, forced binaries, exact "
        "fits or long chains; of all, two in five are enumerated, and of the others every second "
        "is discrete, every third printed and every seventh curved",
    )
    add(
        "--size",
        choices=("small", "medium"),
        default="small",
        help="3 to 9 counted variables, or 15 to 60",
    )
    add("--truths", type=Path, metavar="FOLDER", help="keep SCIP's findings here, to reuse them")
    add("--jobs", type=int, default=1, help="how many processes")
    add("--time-limit", type=float, help="cc_salm's seconds for each model")
    add("--show", type=int, metavar="SEED", help="print one model and the solver's log")
    return parser


def _needs_a_look(trial: Trial) -> bool:
    verdict = trial.verdict
    unproven = trial.convex and verdict.has_optimum and judge.PROVEN not in verdict.remarks
    return bool(verdict.false_claims or unproven or set(verdict.remarks) & set(SHORTFALLS))


def _line(trial: Trial) -> str:
    verdict = trial.verdict
    findings = [f"FALSE: {claim}" for claim in verdict.false_claims] + verdict.remarks
    return (
        f"seed {trial.seed}: {'; '.join(findings) or 'unproven'}"
        f" | {'convex' if trial.convex else 'nonconvex'}, {', '.join(trial.features)}"
        f" | truth {trial.status}, got {verdict.value:.9g}, best {verdict.best:.9g}"
        f" | {verdict.message[:100]}"
    )


def _summary(trials: list[Trial]) -> str:
    def proven(among: list[Trial]) -> str:
        count = sum(judge.PROVEN in trial.verdict.remarks for trial in among)
        return f"{count} of {len(among)} ({count / max(len(among), 1):.1%})"

    statuses = Counter(trial.status for trial in trials)
    remarks = Counter(remark for trial in trials for remark in trial.verdict.remarks)
    solvable = [trial for trial in trials if trial.verdict.has_optimum]
    false = [trial.verdict.false_claims for trial in trials if trial.verdict.false_claims]
    lines = {
        "models": len(trials),
        "  convex": sum(trial.convex for trial in trials),
        "  infeasible": statuses["infeasible"],
        "  unbounded": statuses["unbounded"],
        "models with a false claim": len(false),
        "  of which exceptions": sum(claims[0].startswith("exception") for claims in false),
        "proven global, of feasible and bounded": proven(solvable),
        "proven global, of the convex ones": proven([trial for trial in solvable if trial.convex]),
        **{name: remarks[name] for name in (*SHORTFALLS, judge.UNDECIDED, judge.BEATEN)},
        "CPU seconds, cc_salm and its check": f"{sum(t.solver_seconds for t in trials):.1f}",
        "CPU seconds, the judge": f"{sum(t.scip_seconds for t in trials):.1f}",
    }
    return "\n".join(f"{name:<40} {value}" for name, value in lines.items())


if __name__ == "__main__":
    sys.exit(main())
