"""The CardinalityConstraint component."""

import sys
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.PyomoModel import Model

from pyomo_cc.modeling.entries import copy_collections, describe
from pyomo_cc.modeling.guard import Guard
from pyomo_cc.modeling.quantities import awaits_value, is_mutable, live, nonnegative_number
from pyomo_cc.modeling.replacement import Replacement
from pyomo_cc.modeling.specification import Specification, subject_of
from pyomo_cc.modeling.zeros import current_value, nonzero_flags, require_values

_KEYWORDS = ("vars", "kappa", "min_magnitude", "at_least")
_USAGE = (
    "Write CardinalityConstraint(vars, kappa, min_magnitude=..., at_least=...), or "
    "CardinalityConstraint(*index_sets, rule=f) where f returns (vars, kappa), a dict of those "
    "keywords, or CardinalityConstraint.Skip."
)
_SHOWN_IN_TABLES = 4
_MAGNITUDE_SLACK = 1e-6


class CardinalityConstraintData(BlockData):
    """One limit on a count of nonzero entries."""

    _declared: Specification | None = None

    def support(self, *, zero_tol: float | None = None) -> list[Any]:
        """The entries that are nonzero now, each as it was given: variable, expression or group.

        A value is zero if it is within `zero_tol` of zero. The default is 1e-9, scaled down when
        all the values and the variable's bounds are below one. An expression is also zero when
        its terms cancel to rounding.
        """
        specification = self._specification()
        if zero_tol is not None:
            zero_tol = nonnegative_number(zero_tol, f"{subject_of(self)}: zero_tol")
        require_values(specification.members, subject_of(self))
        magnitudes = specification.current_magnitudes(self)
        flags = nonzero_flags(specification.members, magnitudes, zero_tol)
        return [entry for entry, flag in zip(specification.entries, flags, strict=True) if flag]

    def _declare(self, arguments: dict[str, Any]) -> None:
        subject = subject_of(self)
        unknown = [keyword for keyword in arguments if keyword not in _KEYWORDS]
        if unknown:
            raise TypeError(f"{subject}: unknown keyword {unknown[0]!r}. {_USAGE}")
        for keyword in ("vars", "kappa"):
            if keyword not in arguments:
                raise TypeError(f"{subject}: {keyword} is missing. {_USAGE}")
        self._declared = Specification(arguments, subject)
        if not self._declared.awaits_values():
            self._declared.current_numbers(self)
        # A block that is built on its own may yet join the model that has its variables.
        roots = [self.model(), *(var.model() for var, _ in self._declared.owners)]
        if all(isinstance(root, Model) for root in roots):
            self._declared.check_model(self)
        self.guard = Guard(self)

    def _specification(self) -> Specification:
        if self._declared is None:
            raise ValueError(
                f"{subject_of(self)} is empty: its rule skipped it, or its model is abstract. "
                "On an abstract model, use the instance that create_instance() returns."
            )
        if self._declared.is_outdated() and self._replacement() is None:
            self._declared = Specification(self._declared.arguments, subject_of(self))
        return self._declared

    def _replacement(self) -> Replacement | None:
        blocks = self.component_map(Block).values()
        return next((block for block in blocks if isinstance(block, Replacement)), None)

    def _violation(self) -> int:
        """How many entries are too many, too few or too small: what the guard evaluates to."""
        specification = self._specification()
        require_values(specification.members, subject_of(self))
        kappa, at_least, magnitudes = specification.current_numbers(self)
        flags = nonzero_flags(specification.members, magnitudes)
        too_small = sum(
            max(abs(current_value(member) or 0) for member in group) < size * (1 - _MAGNITUDE_SLACK)
            for group, size, flag in zip(specification.members, magnitudes, flags, strict=True)
            if flag
        )
        return max(sum(flags) - kappa, at_least - sum(flags), 0) + too_small


@ModelComponentFactory.register("A limit on how many of some variables are nonzero.")
class CardinalityConstraint(Block):
    """At most `kappa` entries of `vars` are nonzero.

    ``CardinalityConstraint(vars, kappa, min_magnitude=None, at_least=None)`` declares one limit.
    ``CardinalityConstraint(*index_sets, rule=f)`` declares one per index: `f` returns
    ``(vars, kappa)``, a dict of the keywords, or ``CardinalityConstraint.Skip``, and keywords
    given beside `rule` are its defaults.

    Parameters
    ----------
    vars
        An indexed Var, a slice, a Reference, or any iterable or mapping of entries. An entry is
        a variable, an expression, or a group of these, which counts once if any is nonzero.
    kappa
        A whole number or a Param. A mutable Param is read at each use, here and below.
    min_magnitude
        A nonzero entry is at least this far from zero; of a group, its largest member is. A
        number, a sequence in the order of `vars`, or a mapping, Param or Series keyed like it.
    at_least
        At least this many entries are nonzero. Every entry needs a positive `min_magnitude`.
    """

    _ComponentDataClass = CardinalityConstraintData
    _constructed: bool

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not CardinalityConstraint:
            return super().__new__(cls)
        if args and kwargs.get("rule") is not None:
            return super().__new__(IndexedCardinalityConstraint)
        return super().__new__(ScalarCardinalityConstraint)

    def __init__(self, *args: Any, rule: Any = None, **kwargs: Any) -> None:
        labels = {key: kwargs.pop(key) for key in ("name", "doc") if key in kwargs}
        if rule is None:
            positional = dict(zip(_KEYWORDS[:2], args, strict=False))
            if len(args) > 2 or positional.keys() & kwargs.keys():
                raise TypeError(f"CardinalityConstraint got too many arguments. {_USAGE}")
            args, kwargs = (), positional | kwargs
        elif not callable(rule):
            raise TypeError(f"The rule of a CardinalityConstraint must be a function. {_USAGE}")
        # The ctype stays Block: solvers do not look inside any other, and would miss the guard.
        Block.__init__(self, *args, dense=False, **labels)
        self._pending: tuple[Any, dict[str, Any]] = (rule, _copied(kwargs))

    def construct(self, data: Any = None) -> None:
        """Declares every member. If one fails, the component takes itself off its block."""
        if self._constructed:
            return
        self._constructed = True
        # Dropping the rule lets the model pickle even if the rule is a lambda.
        (rule, defaults), self._pending = self._pending, (None, {})
        try:
            for index_set in self._anonymous_sets or ():
                index_set.construct()
            for index in self.index_set():
                given = {} if rule is None else self._call_rule(rule, index)
                if given is None:
                    self._data.pop(index, None)
                else:
                    self._setitem_when_not_present(index)._declare(defaults | given)
        except BaseException:
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise

    def _call_rule(self, rule: Any, index: Any) -> dict[str, Any] | None:
        """The keywords that `rule` gives for `index`, or None if it skips it."""
        indices = () if not self.is_indexed() else index if type(index) is tuple else (index,)
        given = rule(self.parent_block(), *indices)
        if given is self.Skip:
            return None
        if isinstance(given, tuple | list) and len(given) == 2:
            given = dict(zip(_KEYWORDS, given, strict=False))
        if not isinstance(given, dict):
            where = f" for index {index!r}" if indices else ""
            raise TypeError(
                f"{subject_of(self)}: the rule returned '{describe(given)}'{where}. {_USAGE}"
            )
        return _copied(given)

    def _getitem_when_not_present(self, index: Any) -> Any:
        raise KeyError(f"{subject_of(self)} has no member {index!r}: its rule skipped it.")

    def _pprint(self) -> tuple[Any, ...]:
        def row(index: Any, data: CardinalityConstraintData) -> list[Any]:
            specification = data._specification()
            magnitudes = [_shown(magnitude) for magnitude in specification.magnitudes]
            return [
                _abridged(specification.entries),
                _shown(specification.at_least),
                _shown(specification.kappa),
                magnitudes[0] if len(set(magnitudes)) == 1 else _abridged(magnitudes),
                data.active,
            ]

        def generated(ostream: Any, sort: Any, index: Any, data: CardinalityConstraintData) -> None:
            replacement = data._replacement()
            if replacement is not None:
                ostream.write(f"{data.local_name} is replaced by:\n")
                replacement.pprint(ostream=ostream, sort=sort)

        header = ("Entries", "AtLeast", "Kappa", "MinMagnitude", "Active")
        return super()._pprint()[0], self.items, header, (row, generated)

    def display(self, filename: str | None = None, ostream: Any = None, prefix: str = "") -> None:
        """Prints the nonzero entries of each active member."""
        if filename is not None:
            with open(filename, "w") as file:
                return self.display(ostream=file, prefix=prefix)
        for data in self.values() if self._constructed else ():
            if not data.active:
                continue
            try:
                support = data.support()
                state = f"{len(support)} nonzero: {', '.join(map(describe, support))}"
            except ValueError:
                state = "no values"
            kappa = _shown(data._specification().kappa)
            (ostream or sys.stdout).write(f"{prefix}{data.name} : at most {kappa} : {state}\n")


class ScalarCardinalityConstraint(CardinalityConstraintData, CardinalityConstraint):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        CardinalityConstraint.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = CardinalityConstraint.display


class IndexedCardinalityConstraint(CardinalityConstraint):
    pass


def _copied(keywords: dict[str, Any]) -> dict[str, Any]:
    return {
        keyword: copy_collections(given)
        for keyword, given in keywords.items()
        if given is not None or keyword not in _KEYWORDS
    }


def _shown(quantity: Any) -> str:
    if awaits_value(quantity):
        return str(quantity)
    return f"{quantity}={quantity()}" if is_mutable(quantity) else f"{live(quantity):.12g}"


def _abridged(items: Any) -> str:
    if len(items) <= _SHOWN_IN_TABLES:
        return ", ".join(map(describe, items)) or "None"
    return f"{describe(items[0])}, {describe(items[1])}, ..., {describe(items[-1])} ({len(items)})"
