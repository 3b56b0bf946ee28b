"""The list of presolve steps, and the loop that runs them.

A step is a function ``(problem, tolerance)`` that returns a `Reduction`, or None if it does not
apply. The tolerance is that of the feasibility check. To add a reformulation, write such a function
and give it a line in `STEPS`. If it does not preserve everything, its `Reduction` must say so.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.tolerances import FEASIBILITY
from pyomo_cc.parts import Parts
from pyomo_cc.presolve.binaries import binaries_as_counts, binaries_as_limits
from pyomo_cc.presolve.bounds import absorb_simple_rows, tighten_big_m, with_ranges
from pyomo_cc.presolve.copies import merge_copies
from pyomo_cc.presolve.elimination import (
    eliminate_defined,
    eliminate_epigraph,
    eliminate_shifts,
    eliminate_states,
)
from pyomo_cc.presolve.monotone import peel_objective, peel_rows, root_cones
from pyomo_cc.presolve.ratios import homogenise_ratio
from pyomo_cc.presolve.reduction import Reduction
from pyomo_cc.presolve.scaling import centre_columns
from pyomo_cc.presolve.single_forms import invert_rows, join_terms
from pyomo_cc.problem.problem import Problem

# Each pass resolves one link of a chain of definitions, and longer chains would fill the rows.
_PASSES = 3
# With more uncounted variables left, every support goes to a sparse solver all the same.
_MOST_LEFT = 500


class Phase(Enum):
    """When a step runs. The phases follow each other in this order."""

    ROWS = auto()
    ELIMINATION = auto()
    """Repeated while the problem shrinks. Simple rows are absorbed after each step that applies."""
    AFTER_ELIMINATION = auto()
    OBJECTIVE = auto()
    """These steps change the objective's values, so a literal presolve leaves them out."""
    LAST = auto()


class PresolveStep(NamedTuple):
    """One reformulation. ``name`` switches it off, and the log shows ``description``."""

    name: str
    phase: Phase
    reduce: Callable[[Problem, float], Reduction | None]
    description: str = ""


_SIMPLE_ROWS = PresolveStep("simple rows", Phase.ROWS, absorb_simple_rows)
_DEFINITIONS = PresolveStep(
    "defined variables", Phase.ELIMINATION, eliminate_defined, "defined variables substituted"
)
STEPS = Parts(
    PresolveStep("copies", Phase.ROWS, merge_copies, "copies merged"),
    PresolveStep("monotone rows", Phase.ROWS, peel_rows, "monotone functions taken off rows"),
    PresolveStep("inverted rows", Phase.ROWS, invert_rows, "monotone rows made linear"),
    _SIMPLE_ROWS,
    PresolveStep("binaries as limits", Phase.ROWS, binaries_as_limits, "binaries read as limits"),
    PresolveStep(
        "binaries as counts", Phase.ROWS, binaries_as_counts, "binaries with a cost read as counts"
    ),
    _SIMPLE_ROWS,
    PresolveStep("big M", Phase.ROWS, tighten_big_m, "big-M rows tightened"),
    PresolveStep("squared cones", Phase.ROWS, root_cones, "cones found"),
    _DEFINITIONS,
    PresolveStep(
        "epigraph", Phase.ELIMINATION, eliminate_epigraph, "the objective taken out of its row"
    ),
    PresolveStep("states", Phase.AFTER_ELIMINATION, eliminate_states, "states substituted"),
    PresolveStep("shifts", Phase.AFTER_ELIMINATION, eliminate_shifts, "shifts minimised out"),
    PresolveStep("ratio", Phase.OBJECTIVE, homogenise_ratio, "the ratio made a convex objective"),
    PresolveStep(
        "monotone objective",
        Phase.OBJECTIVE,
        peel_objective,
        "a monotone function taken off the objective",
    ),
    PresolveStep("joined terms", Phase.LAST, join_terms, "terms of one linear form joined"),
    PresolveStep("centring", Phase.LAST, centre_columns, "columns centred"),
)


def presolve(
    problem: Problem,
    tolerance: float = FEASIBILITY,
    *,
    literal: bool = False,
    clock: Clock | None = None,
) -> Reduction:
    """Run the presolve steps, and return all that they did as one reduction.

    Every limit keeps its position and its entries, so its kappa can be changed afterwards. If
    ``literal`` is set, the objective keeps its values too. No step begins after the ``clock`` has
    run out.
    """
    steps = {phase: [step for step in STEPS if step.phase is phase] for phase in Phase}

    def after(reduction: Reduction, chosen: Iterable[PresolveStep]) -> Reduction:
        for step in chosen:
            if clock is not None and clock.remaining < -GRACE_SECONDS:
                break
            if following := step.reduce(reduction.problem, tolerance):
                words = (step.description,) if step.description else ()
                reduction = reduction.then(replace(following, steps=words))
        return reduction

    def tidied(reduction: Reduction, chosen: list[PresolveStep]) -> Reduction:
        tidying = {_SIMPLE_ROWS}.intersection(STEPS)  # empty if it is switched off
        for step in chosen:
            if (smaller := after(reduction, [step])) is not reduction:
                reduction = after(smaller, tidying)
        return reduction

    def eliminated(reduction: Reduction, chosen: list[PresolveStep]) -> Reduction:
        for _ in range(_PASSES):
            size, reduction = reduction.problem.size, tidied(reduction, chosen)
            if reduction.problem.size == size:
                break
        return tidied(reduction, steps[Phase.AFTER_ELIMINATION])

    simple = after(with_ranges(problem, tolerance), steps[Phase.ROWS])
    reduction = eliminated(simple, steps[Phase.ELIMINATION])
    if reduction.problem.has_many_states or (~reduction.problem.counted).sum() > _MOST_LEFT:
        # The system stays large or nonlinear. Its sparsity and the user's initial values are then
        # worth more than the substitution of some variables, so that is undone.
        others = [step for step in steps[Phase.ELIMINATION] if step is not _DEFINITIONS]
        reduction = eliminated(simple, others)
    if not literal:
        reduction = after(reduction, steps[Phase.OBJECTIVE])
    return after(reduction, steps[Phase.LAST])
