"""What a limit counts and its numbers, as the Pyomo expressions that its guard holds."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression

from pyomo_cc.modeling.counts import fixed_places, is_free, is_variable
from pyomo_cc.modeling.entries import label_of, subject_of, variables_of
from pyomo_cc.modeling.quantities import (
    awaits_value,
    is_mutable,
    nonnegative_number,
    whole_number,
)

_CONVERSION_ROUNDING = 1e-15  # relative: a few roundings, from scaling or a change of units

Groups = tuple[tuple[Any, ...], ...]


class Numbers(NamedTuple):
    kappa: int
    at_least: int
    magnitudes: tuple[float, ...]


class Operands(NamedTuple):
    """Mutable Params, and the variables of kappa, are left in place."""

    kappa: Any
    at_least: Any
    members: Groups  # per entry; a 1-tuple unless it is a group
    magnitudes: tuple[Any, ...]

    def awaits_values(self) -> bool:
        """Whether some mutable Param, or a fixed variable in kappa, has not been set yet."""
        if any(v.fixed and v.value is None for v in variables_of(self.kappa)):
            return True
        return any(map(awaits_value, (self.kappa, self.at_least, *self.magnitudes)))

    def current_magnitudes(self, limit: Any) -> tuple[float, ...]:
        return tuple(
            _within_reach(checked_magnitude(size, lambda: subject_of(limit), group), group)
            for size, group in zip(self.magnitudes, self.members, strict=True)
        )

    def current_numbers(self, limit: Any) -> Numbers:
        """Evaluates the Params, and checks the numbers against each other.

        A kappa that the solver chooses allows every entry.
        """
        try:
            kappa = self._current_kappa()
            at_least = whole_number(self.at_least, "at_least")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{subject_of(limit)}: {error}") from None
        magnitudes = self.current_magnitudes(limit)
        if at_least > len(self.members):
            problem = f"is above the number of entries, {len(self.members)}. Lower at_least."
        elif at_least > kappa:
            problem = f"is above kappa={kappa}. Lower at_least or raise kappa."
        elif at_least and 0.0 in magnitudes:
            problem = (
                "needs a positive min_magnitude on every entry, and "
                f"'{label_of(self.members[magnitudes.index(0.0)])}' has none. Without one an "
                "entry can be arbitrarily close to zero and still count, so the feasible set is "
                "not closed. Pass min_magnitude=, the smallest amount that matters."
            )
        else:
            return Numbers(kappa, at_least, magnitudes)
        raise ValueError(f"{subject_of(limit)}: at_least={at_least} {problem}")

    def _current_kappa(self) -> int:
        if not is_variable(self.kappa):
            return whole_number(self.kappa, "kappa")
        return len(self.members) if is_free(self.kappa) else fixed_places(self.kappa)

    def variables(self) -> list[VarData]:
        return [v for part in chain(*self.members, [self.kappa]) for v in variables_of(part)]

    def after_rewrites(self, declared: Groups, earlier: Groups, guarded: "Operands") -> "Operands":
        """These operands of `declared`, keeping what tools have made of the `earlier` members."""
        rewritten = dict(zip(map(id, chain(*earlier)), chain(*guarded.members), strict=True))
        members = tuple(
            tuple(map(rewritten.get, map(id, given), group))
            for given, group in zip(declared, self.members, strict=True)
        )
        # A kappa that was left out is the number of entries, and grows with them.
        kappa = self.kappa if type(self.kappa) is float else guarded.kappa
        return guarded._replace(kappa=kappa, members=members, magnitudes=self.magnitudes)

    def without_factors(self, declared: Groups) -> tuple["Operands", dict[tuple[int, int], float]]:
        """The same limit, counting `x` again where core.scale_model has put a multiple of `x`.

        A variable has bounds, can be fixed and can be exactly zero, which an expression cannot.
        Also returns the size of each factor that was taken out, by entry and member.
        """
        members, magnitudes = list(self.members), list(self.magnitudes)
        factors: dict[tuple[int, int], float] = {}
        for i, (group, originals) in enumerate(zip(self.members, declared, strict=True)):
            if all(member is original for member, original in zip(group, originals, strict=True)):
                continue
            sizes, bare = zip(*map(_factored, group, originals), strict=True)
            has_magnitude = is_mutable(magnitudes[i]) or magnitudes[i] > 0
            if has_magnitude and len(set(sizes)) > 1:
                continue  # no one magnitude would suit all the members
            members[i], magnitudes[i] = bare, magnitudes[i] / sizes[0]
            factors.update(((i, j), size) for j, size in enumerate(sizes))
        return self._replace(members=tuple(members), magnitudes=tuple(magnitudes)), factors


def checked_magnitude(quantity: Any, subject: Callable[[], str], group: Sequence[Any]) -> float:
    # Names are slow to build, so the message is completed only on failure.
    try:
        return nonnegative_number(quantity, "")
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{subject()}: min_magnitude of entry '{label_of(group)}'{error}"
        ) from None


def _within_reach(magnitude: float, group: Sequence[Any]) -> float:
    """A magnitude that was a variable's bound stays so, though the two were rounded apart."""
    for member in group if magnitude else ():
        for bound in (member._lb, member._ub) if isinstance(member, VarData) else ():
            reach = 0.0 if bound is None or awaits_value(bound) else abs(_number(bound))
            if reach < magnitude and math.isclose(reach, magnitude, rel_tol=_CONVERSION_ROUNDING):
                magnitude = reach
    return magnitude


def _number(bound: Any) -> float:
    return float(bound if type(bound) in native_numeric_types else bound())


def _factored(member: Any, original: Any) -> tuple[float, Any]:
    """(|c|, x) if the variable `original` has become `c * x`; otherwise (1, member)."""
    factor, rest = 1.0, member
    while isinstance(original, VarData):
        if isinstance(rest, VarData) and factor:
            return abs(factor), rest
        if isinstance(rest, NegationExpression):
            rest = rest.arg(0)
        elif isinstance(rest, ProductExpression) and type(rest.arg(0)) in native_numeric_types:
            factor, rest = factor * rest.arg(0), rest.arg(1)
        elif isinstance(rest, DivisionExpression) and type(rest.arg(1)) in native_numeric_types:
            factor, rest = factor / rest.arg(1), rest.arg(0)
        else:
            break
    return 1.0, member
