"""Draws abs, max and min, in objectives and in rows that hold at the planted point."""

from benchmarks.claims.drawing.draft import Draft
from benchmarks.judges.functions import Affine, Function, Kink, Term, linear, variable

ZERO = linear({})


def absolute_losses(draft: Draft) -> None:
    """The L1, hinge or quantile loss of some residuals, or its square."""
    loss = draft.random.choice((_absolute, _absolute, _hinge, _pinball))
    curve = draft.random.choice(("linear", "linear", "square"))
    for _ in range(draft.random.randint(2, 5)):
        # A pinball is never negative either, but no rule of composition shows that.
        outer = "linear" if loss is _pinball else curve
        draft.objective += _of(loss(draft, _residual(draft)), draft.number(0.3, 2), outer)


def proportional_costs(draft: Draft) -> None:
    draft.objective += _distance(draft, draft.number(0.05, 1.5))


def nested_losses(draft: Draft) -> None:
    draft.objective += _nested(draft)


def minimax(draft: Draft) -> None:
    """The largest of some convex functions, or minus the least of their negatives."""
    pieces = [_residual(draft) for _ in range(draft.random.randint(2, 3))]
    if draft.chance(0.4):
        pieces[0] += Function((Term("square", draft.form(draft.some(draft.counted), 0.7)),))
    if draft.chance(0.5):
        draft.objective += _of(_kink(draft, "max", *pieces))
    else:
        draft.objective += _of(_kink(draft, "min", *(-piece for piece in pieces)), -1.0)


def turnover_cap(draft: Draft) -> None:
    distance = _distance(draft)
    draft.add_row(*draft.random.choice(((distance, "<="), (-distance, ">="))))


def nested_cap(draft: Draft) -> None:
    draft.add_row(_nested(draft), "<=")


def worst_case_floor(draft: Draft) -> None:
    draft.add_row(_of(_kink(draft, "min", _residual(draft), _residual(draft))), ">=")


def gross_exposure(draft: Draft) -> None:
    """As sum(abs(x)) == 1, which is not convex."""
    draft.add_row(_distance(draft), draft.random.choice(("==", "==", ">=", "range")))


def best_case_row(draft: Draft) -> None:
    kind, wrong_side = draft.random.choice((("max", ">="), ("min", "<=")))
    body = _of(_kink(draft, kind, _residual(draft), _residual(draft)))
    draft.add_row(body, draft.random.choice((wrong_side, "==")))


def rewarded_distance(draft: Draft) -> None:
    """A maximised abs or max."""
    for _ in range(draft.random.randint(1, 3)):
        kink = draft.random.choice((_absolute, _absolute, _hinge))(draft, _residual(draft))
        curve = "square" if draft.chance(0.15) else "linear"
        draft.objective += _of(kink, -draft.number(0.2, 1.5), curve)


def capped_losses(draft: Draft) -> None:
    """Convex kinks inside others that undo that, and the abs of a curve."""
    for _ in range(draft.random.randint(1, 2)):
        size, level = _of(_absolute(draft, _residual(draft))), linear({}, draft.number(0.3, 1.5))
        curved = Function((Term("square", variable(draft.random.choice(draft.counted))),))
        choices = (
            _kink(draft, "min", size, level),
            _absolute(draft, size - level),
            _absolute(draft, curved - level),
        )
        draft.objective += _of(draft.random.choice(choices), draft.number(0.5, 2))


def nested_extremes(draft: Draft) -> None:
    """Of several operands, on either side of the objective or of a row."""
    extreme = _extreme(draft, depth=2)
    if draft.chance(0.6):
        draft.objective += extreme.times(draft.signed(0.3, 1.5))
    else:
        draft.add_row(extreme, draft.random.choice(("<=", ">=", "==")))


FEATURES = {
    nested_extremes: 3,
    absolute_losses: 2,
    proportional_costs: 1.5,
    nested_losses: 1,
    minimax: 1,
    turnover_cap: 1.5,
    nested_cap: 0.7,
    worst_case_floor: 0.5,
    gross_exposure: 1.5,
    best_case_row: 0.6,
    rewarded_distance: 1.3,
    capped_losses: 0.8,
}
NEED_BOUNDS = (
    *(minimax, gross_exposure, best_case_row, rewarded_distance, capped_losses, nested_extremes),
)


def _extreme(draft: Draft, depth: int) -> Function:
    operands = [_residual(draft) for _ in range(draft.random.randint(2, 4))]
    if depth > 1 and draft.chance(0.6):
        inner = draft.random.choice((_extreme(draft, 1), _of(_absolute(draft, operands[0]))))
        operands[0] = inner.times(draft.signed(0.5, 1.5))
    if draft.chance(0.3):
        operands.append(linear({}, draft.random.choice((0.0, draft.number(-1, 1)))))
    draft.random.shuffle(operands)
    return _of(_kink(draft, draft.random.choice(("max", "min")), *operands))


def _of(kink: Kink, weight: float = 1.0, curve: str = "linear") -> Function:
    return Function((Term(curve, kink, weight),))


def _kink(draft: Draft, kind: str, *arguments: Function) -> Kink:
    return Kink(kind, arguments, draft.random.choice(("call", "call", "call", "if >=", "if <")))


def _absolute(draft: Draft, argument: Function) -> Kink:
    return _kink(draft, "abs", argument, -argument)


def _hinge(draft: Draft, argument: Function) -> Kink:
    return _kink(draft, "max", *draft.random.sample((argument, ZERO), 2))


def _pinball(draft: Draft, argument: Function) -> Kink:
    level = draft.number(0.1, 0.9)
    return _kink(draft, "max", argument.times(level), argument.times(level - 1))


def _residual(draft: Draft) -> Function:
    form = draft.form(draft.some(draft.counted, 1), 1.5)
    return linear(form.coefficients, draft.number(-2, 2))


def _distance(draft: Draft, weight: float = 1.0) -> Function:
    """The L1 distance from zero, or from a position that is partly the planted one."""
    from_zero, total = draft.chance(0.5), Function()
    for i in draft.some(draft.counted, 3)[:6]:
        held = 0.0 if from_zero else draft.random.choice((draft.planted[i], draft.number(0, 1)))
        change = Function((Term("linear", Affine({i: 1.0}, -held)),))
        total += _of(_absolute(draft, change), weight)
    return total


def _nested(draft: Draft) -> Function:
    """A loss with a dead zone or the largest of two sizes, perhaps under a convex curve."""
    size = _of(_absolute(draft, _residual(draft).times(0.5)))
    if draft.chance(0.5):
        kink = _hinge(draft, size - linear({}, draft.number(0.1, 1)))
    else:
        kink = _kink(draft, "max", size, _of(_absolute(draft, _residual(draft).times(0.5))))
    curve = draft.random.choice(("linear", "linear", "square", "square", "exp"))
    return _of(kink, draft.number(0.3, 2), curve)
