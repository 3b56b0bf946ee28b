"""The parts of the benchmark. Each prints a table and a summary, and returns its faults."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from statistics import median
from typing import NamedTuple

import pyomo.environ as pyo
from threadpoolctl import threadpool_limits

from benchmarks.ordinary.families import FAMILIES, dot, predictive_control, regression_data
from benchmarks.ordinary.forms import FORMS, PLACES, QUADRATIC, retyped
from benchmarks.ordinary.runs import CPLEX, SCIP, faults, gap, is_proven, isolated, solve
from benchmarks.records import OURS, SOLVED_GAP, Record
from pyomo_cc import CardinalityConstraint


class Settings(NamedTuple):
    families: Sequence[str]
    seeds: Sequence[int]
    time_limit: float

    def cases(self, known: dict) -> list[tuple[str, int]]:
        """Return each chosen family that is among the known ones, with each seed."""
        return [(name, seed) for name in self.families if name in known for seed in self.seeds]


def peers(settings: Settings) -> list[str]:
    """Compare the time to a proof with that of the faster of CPLEX and SCIP."""
    _header("Family", "Seed", "Objective", OURS, CPLEX, SCIP, "Ratio", "In time", "Faults")
    found, ratios, late, limit = [], [], [], settings.time_limit
    for name, seed in settings.cases(FAMILIES):
        build = partial(FAMILIES[name], seed)
        cplex = isolated(build, CPLEX, limit)
        scip = isolated(build, SCIP, min(limit, _to_proof(cplex)))
        ours = isolated(build, OURS, limit, rel_gap=SOLVED_GAP)
        # A peer without a proof would have needed at least the time limit.
        faster = min(_to_proof(cplex), _to_proof(scip), limit)
        ratios.append(_to_proof(ours) / faster)
        in_time = _to_proof(ours) <= 2 * faster + 1
        late += [] if in_time else [name]
        wrong = list(faults([ours, cplex, scip]))
        found += [f"{name} {seed}: {fault}" for fault in wrong]
        cells = f"{ours.objective:.6g}", *map(_cell, (ours, cplex, scip)), f"{ratios[-1]:.2f}"
        _row(name, seed, *cells, _yes(in_time), "; ".join(wrong))
    print(
        f"\npeers: {len(ratios) - len(late)} of {len(ratios)} are proven within twice the faster "
        f"peer's time plus a second; the median ratio is {median(ratios or [math.nan]):.2f}; "
        f"late: {', '.join(dict.fromkeys(late)) or 'none'}."
    )
    return found


def large(settings: Settings) -> list[str]:
    """Compare the gaps with SCIP's in equal time, at ten times the size."""
    _header("Family", "Seed", OURS, SCIP, "No worse", "Faults")
    found, met = [], []
    for name, seed in settings.cases(FAMILIES):
        build = partial(FAMILIES[name], seed, scale=10)
        ours = isolated(build, OURS, settings.time_limit, rel_gap=SOLVED_GAP)
        scip = isolated(build, SCIP, settings.time_limit)
        met.append(is_proven(ours) or (ours.is_feasible and gap(ours) <= gap(scip)))
        wrong = list(faults([ours, scip]))
        found += [f"{name} {seed}: {fault}" for fault in wrong]
        _row(name, seed, _cell(ours), _cell(scip), _yes(met[-1]), "; ".join(wrong))
    print(f"\nlarge: {sum(met)} of {len(met)} gaps are no worse than SCIP's.")
    return found


def loop(settings: Settings) -> list[str]:
    """Run twelve steps of predictive control on one model, with default options."""
    _header("Seed", "Step", "Objective", OURS, CPLEX, "Faults")
    found, pairs = [], []
    for seed in settings.seeds:
        m = predictive_control(seed)
        for step in range(12):
            copy = m.clone()
            with threadpool_limits(1):
                ours = solve(m, OURS)
                cplex = solve(copy, CPLEX, time_limit=settings.time_limit)
            pairs.append((ours, cplex))
            wrong = list(faults([ours, cplex]))
            found += [f"step {step} of seed {seed}: {fault}" for fault in wrong]
            _row(seed, step, f"{ours.objective:.6g}", _cell(ours), _cell(cplex), "; ".join(wrong))
            if not ours.is_feasible:
                break
            m.start.store_values({i: m.x[1, i].value for i in m.start})
            m.last.store_values({j: m.u[0, j].value for j in m.last})
    own, other = (median(pair[side].seconds for pair in pairs) for side in (0, 1))
    print(
        f"\nloop: {sum(is_proven(ours) for ours, _ in pairs)} of {len(pairs)} steps are proven, "
        f"in a median of {own:.2f} s, which is {own / other:.2f} times CPLEX's (target: 2)."
    )
    return found


def growth(settings: Settings) -> list[str]:
    """Compare the times for 200 and 2,000 rows of a fit, and for as many solutions in a list."""
    _header("Model", "Seed", "200", "2,000", "Ratio")
    found, ratios = [], []
    for seed, kind in product(settings.seeds, ("deviations by abs", "deviations by rows", "list")):
        records = []
        for size in (200, 2000):
            build, options = partial(_deviations, seed, size, kind.endswith("abs")), {}
            if kind == "list":
                build, options = partial(_least_squares, seed), {"num_solutions": size}
            records.append(
                isolated(build, OURS, settings.time_limit, rel_gap=SOLVED_GAP, **options)
            )
            found += [f"{kind} {size}: {fault}" for fault in faults(records[-1:])]
        # A run that the time limit ended says nothing of the growth.
        ended = all(is_proven(one) and one.seconds < 0.9 * settings.time_limit for one in records)
        ratios.append(records[1].seconds / records[0].seconds if ended else math.inf)
        _row(kind, seed, *map(_cell, records), f"{ratios[-1]:.1f}")
    print(f"\ngrowth: the worst ratio is {max(ratios):.1f} (target: 15).")
    return found


def forms(settings: Settings) -> list[str]:
    """Compare the times to a proof among the forms of each quadratic."""
    typings = list(product(FORMS, PLACES))
    _header("Family", "Seed", *map(", ".join, typings), "Worst ratio", "In time", "Faults")
    found, ratios, met = [], [], []
    for name, seed in settings.cases(QUADRATIC):
        builds = [partial(retyped, name, seed, *typing) for typing in typings]
        records = [isolated(one, OURS, settings.time_limit, rel_gap=SOLVED_GAP) for one in builds]
        best, worst = min(map(_to_proof, records)), max(map(_to_proof, records))
        ratios.append(worst / best if best < math.inf else math.inf)
        met.append(worst < math.inf and worst <= 3 * best + 1)
        wrong = list(dict.fromkeys(faults(records)))
        found += [f"{name} {seed}: {fault}" for fault in wrong]
        _row(name, seed, *map(_cell, records), f"{ratios[-1]:.1f}", _yes(met[-1]), "; ".join(wrong))
    print(
        f"\nforms: in {sum(met)} of {len(met)} models every form is proven within three times the "
        f"best plus a second; the worst ratio is {max(ratios, default=math.nan):.1f}."
    )
    return found


PARTS = {part.__name__: part for part in (peers, large, loop, growth, forms)}


def _deviations(seed: int, rows: int, by_abs: bool) -> pyo.ConcreteModel:
    design, response = regression_data(seed, 2000, 10)
    m = pyo.ConcreteModel()
    m.beta, m.intercept = pyo.Var(range(10), bounds=(-5, 5)), pyo.Var()
    misses = [m.intercept + dot(design[i], m.beta.values()) - response[i] for i in range(rows)]
    if not by_abs:
        m.size = pyo.Var(range(rows), within=pyo.NonNegativeReals)
        m.sides = pyo.Constraint(
            range(rows), [-1, 1], rule=lambda m, i, s: s * misses[i] <= m.size[i]
        )
    m.objective = pyo.Objective(expr=sum(map(abs, misses) if by_abs else m.size.values()))
    m.few = CardinalityConstraint(m.beta, 3)
    return m


def _least_squares(seed: int) -> pyo.ConcreteModel:
    design, response = regression_data(seed, 60, 20)
    m = pyo.ConcreteModel()
    m.beta = pyo.Var(range(20), bounds=(-10, 10))
    misses = (dot(row, m.beta.values()) - y for row, y in zip(design, response, strict=True))
    m.objective = pyo.Objective(expr=sum(miss**2 for miss in misses))
    m.few = CardinalityConstraint(m.beta, 5)
    return m


def _to_proof(record: Record) -> float:
    return record.seconds if is_proven(record) else math.inf


def _cell(record: Record) -> str:
    if math.isnan(record.seconds):
        return record.outcome
    remarks = [] if is_proven(record) else [f"gap {gap(record):.2%}"]
    remarks += [] if record.is_feasible else [record.outcome]
    return ", ".join([f"{record.seconds:.2f} s", *remarks])


def _yes(is_met: bool) -> str:
    return "yes" if is_met else "**no**"


def _header(*titles: str) -> None:
    _row(*titles)
    _row(*["---"] * len(titles))


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
