"""The entries and numbers of a limit, in the form in which Pyomo's tools can rewrite them."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, value

from pyomo_cc.modeling.entries import Groups, describe, label_of, subject_of, variables_of
from pyomo_cc.modeling.quantities import (
    allowed_count,
    is_free,
    is_mutable,
    is_unset,
    is_variable,
    nonnegative_number,
    whole_number,
)
from pyomo_cc.modeling.zeros import current_value

_CONVERSION_ROUNDING = 1e-15  # the relative error of scaling, or of a change of units


class Operands(NamedTuple):
    """The kappa, at_least, entries and minimum magnitudes of a limit, as Pyomo expressions.

    Mutable Params, and the variables of kappa, are not replaced by their values.
    """

    kappa: Any
    at_least: Any
    members: Groups
    magnitudes: tuple[Any, ...]

    def has_unset_values(self) -> bool:
        """Return whether some mutable Param, or a fixed variable in kappa, has no value yet."""
        if any(v.fixed and v.value is None for v in variables_of(self.kappa)):
            return True
        return any(map(is_unset, (self.kappa, self.at_least, *self.magnitudes)))

    def current_magnitudes(self, limit: Any) -> tuple[float, ...]:
        """Return the current minimum magnitude of each entry. Error messages name `limit`."""
        return tuple(
            _snapped_to_bound(checked_magnitude(size, lambda: subject_of(limit), group), group)
            for size, group in zip(self.magnitudes, self.members, strict=True)
        )

    def current_numbers(self, limit: Any) -> tuple[int, int, tuple[float, ...]]:
        """Return the current kappa, at_least and minimum magnitudes, as plain numbers.

        If they contradict each other, raise an error that names `limit`. A kappa that the solver
        chooses is returned as the number of entries.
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
            return kappa, at_least, magnitudes
        raise ValueError(f"{subject_of(limit)}: at_least={at_least} {problem}")

    def _current_kappa(self) -> int:
        if not is_variable(kappa := self.kappa):
            return whole_number(kappa, "kappa")
        if is_free(kappa):
            return len(self.members)
        number = current_value(kappa)
        if number is None or allowed_count(number) < 0:
            state = "without a finite value" if number is None else f"at {number!r}"
            raise ValueError(
                f"kappa is '{describe(kappa)}', fixed {state}. Fix it at 0 or more, or free it."
            )
        return allowed_count(number)

    def variables(self) -> list[VarData]:
        """Return the variables in the entries and in kappa. A variable may be listed twice."""
        return [v for part in chain(*self.members, [self.kappa]) for v in variables_of(part)]

    def after_rewrites(self, declared: Groups, earlier: Groups, stored: "Operands") -> "Operands":
        """Return these operands, with the rewrites that Pyomo's tools made to an earlier version.

        This is for a limit that has gained entries. `declared` has its members as the user gave
        them, and `earlier` had them before. `stored` is what tools such as core.scale_model have
        turned `earlier` into.
        """
        rewritten = dict(zip(map(id, chain(*earlier)), chain(*stored.members), strict=True))
        members = tuple(
            tuple(map(rewritten.get, map(id, given), group))
            for given, group in zip(declared, self.members, strict=True)
        )
        # A kappa that was left out is the number of entries, and grows with them.
        kappa = self.kappa if type(self.kappa) is float else stored.kappa
        return stored._replace(kappa=kappa, members=members, magnitudes=self.magnitudes)

    def without_factors(self, declared: Groups) -> tuple["Operands", dict[tuple[int, int], float]]:
        """Return operands that count `x` again where core.scale_model has put `c * x`.

        A variable has bounds, can be fixed and can be exactly zero, which an expression cannot.
        `declared` has the members as the user gave them. The second result has each `abs(c)` that
        was taken out, keyed by the positions of the entry and the member.
        """
        members, magnitudes = list(self.members), list(self.magnitudes)
        factors: dict[tuple[int, int], float] = {}
        for i, (group, originals) in enumerate(zip(self.members, declared, strict=True)):
            if all(member is original for member, original in zip(group, originals, strict=True)):
                continue
            sizes, bare = zip(*map(_factored, group, originals), strict=True)
            has_magnitude = is_mutable(magnitudes[i]) or magnitudes[i] > 0
            if has_magnitude and len(set(sizes)) > 1:
                continue  # the members would each need a different magnitude
            members[i], magnitudes[i] = bare, magnitudes[i] / sizes[0]
            factors.update(((i, j), size) for j, size in enumerate(sizes))
        return self._replace(members=tuple(members), magnitudes=tuple(magnitudes)), factors


def checked_magnitude(quantity: Any, subject: Callable[[], str], group: Sequence[Any]) -> float:
    """Return the value of a minimum magnitude, which must be finite and not negative.

    Otherwise raise an error that starts with `subject()` and names the entry `group`.
    """
    # Names are slow to build, so the message is completed only on failure.
    try:
        return nonnegative_number(quantity, "")
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{subject()}: min_magnitude of entry '{label_of(group)}'{error}"
        ) from None


def _snapped_to_bound(magnitude: float, group: Sequence[Any]) -> float:
    """Lower a magnitude to the size of a variable's bound, if only rounding puts it above that."""
    for member in group if magnitude else ():
        for bound in (member._lb, member._ub) if isinstance(member, VarData) else ():
            size = 0.0 if bound is None or is_unset(bound) else float(abs(value(bound)))
            if size < magnitude and math.isclose(size, magnitude, rel_tol=_CONVERSION_ROUNDING):
                magnitude = size
    return magnitude


def _factored(member: Any, original: Any) -> tuple[float, Any]:
    """Return (abs(c), x) if the variable `original` has become `c * x`, and else (1, member)."""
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
