"""What one cardinality constraint was declared with, and its numbers as they are now."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.param import Param

from pyomo_cc.modeling.entries import (
    check_entries,
    describe,
    indexed_sources,
    is_collection,
    keyed_items,
    members_of,
)
from pyomo_cc.modeling.quantities import (
    awaits_value,
    is_mutable,
    live,
    nonnegative_number,
    whole_number,
)


class Numbers(NamedTuple):
    kappa: int
    at_least: int
    magnitudes: tuple[float, ...]


def subject_of(constraint: Any) -> str:
    """How every message about `constraint` begins."""
    return f"CardinalityConstraint '{constraint.name}'"


class Specification:
    """The checked entries of one constraint, and its numbers with mutable Params left in place.

    `arguments` holds the constructor's keywords, after `copy_collections`.
    """

    def __init__(self, arguments: dict[str, Any], subject: str) -> None:
        self.arguments = arguments
        items = keyed_items(arguments["vars"])
        self.entries = tuple(entry for _, entry in items)
        self.members = tuple(members_of(entry) for entry in self.entries)
        self.owners = check_entries(self.members, subject)
        self.kappa = arguments["kappa"]
        self.at_least = arguments.get("at_least", 0)
        self.magnitudes = tuple(
            _constant_checked(magnitude, subject, entry)
            for magnitude, entry in zip(
                _per_entry(arguments.get("min_magnitude", 0.0), items, subject),
                self.entries,
                strict=True,
            )
        )
        self._mutable_positions = [i for i, size in enumerate(self.magnitudes) if is_mutable(size)]
        self._source_sizes = [(var, len(var)) for var in indexed_sources(arguments["vars"])]

    def is_outdated(self) -> bool:
        """Whether an indexed Var in `vars` has gained or lost members since it was read."""
        return any(len(var) != size for var, size in self._source_sizes)

    def awaits_values(self) -> bool:
        """Whether some mutable Param has not been set yet."""
        return any(map(awaits_value, (self.kappa, self.at_least, *self.magnitudes)))

    def current_magnitudes(self, constraint: Any) -> tuple[float, ...]:
        magnitudes = list(self.magnitudes)
        for i in self._mutable_positions:
            magnitudes[i] = _magnitude(
                magnitudes[i], lambda: subject_of(constraint), self.entries[i]
            )
        return tuple(magnitudes)

    def current_numbers(self, constraint: Any) -> Numbers:
        """Evaluates the Params, and checks the numbers against each other."""
        try:
            kappa = whole_number(self.kappa, "kappa")
            at_least = whole_number(self.at_least, "at_least")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{subject_of(constraint)}: {error}") from None
        magnitudes = self.current_magnitudes(constraint)
        if at_least > kappa:
            problem = f"is above kappa={kappa}. Lower at_least or raise kappa."
        elif at_least > len(self.entries):
            problem = f"is above the number of entries, {len(self.entries)}. Lower at_least."
        elif at_least and 0.0 in magnitudes:
            problem = (
                "needs a positive min_magnitude on every entry, and "
                f"'{describe(self.entries[magnitudes.index(0.0)])}' has none. Without one an "
                "entry can be arbitrarily close to zero and still count, so the feasible set is "
                "not closed. Pass min_magnitude=, the smallest amount that matters."
            )
        else:
            return Numbers(kappa, at_least, magnitudes)
        raise ValueError(f"{subject_of(constraint)}: at_least={at_least} {problem}")

    def check_model(self, constraint: Any) -> None:
        """Refuses a variable that is not on the model of `constraint`."""
        model = constraint.model()
        for var, position in self.owners:
            if var.model() is not model:
                raise ValueError(
                    f"{subject_of(constraint)}: entry '{describe(self.entries[position])}' uses "
                    f"'{var.name}', which belongs to another model or was deleted. Declare the "
                    "constraint with the variables of its own model."
                )


def _magnitude(quantity: Any, subject: Callable[[], str], entry: Any) -> float:
    # Names are slow to build, so the message is completed only on failure.
    try:
        return nonnegative_number(quantity, "")
    except (TypeError, ValueError) as error:
        message = f"{subject()}: min_magnitude of entry '{describe(entry)}'{error}"
        raise type(error)(message) from None


def _constant_checked(quantity: Any, subject: str, entry: Any) -> Any:
    if not awaits_value(quantity):
        _magnitude(quantity, lambda: subject, entry)
    return live(quantity)


def _per_entry(given: Any, items: list[tuple[Any, Any]], subject: str) -> list[Any]:
    """`min_magnitude` as one quantity per entry."""
    if not is_collection(given):
        return [given] * len(items)
    if isinstance(given, list | tuple | IndexedComponent_slice):
        sequence = list(given)
        if len(sequence) != len(items):
            raise ValueError(
                f"{subject}: min_magnitude has {len(sequence)} values for {len(items)} entries. "
                "Give one per entry, in the order of vars."
            )
        return sequence

    entries = [entry for _, entry in items]
    known = given.index_set() if isinstance(given, Param) and given.mutable else given
    if isinstance(given, ComponentMap):
        candidates = [entries]
    else:
        # A slice or a dict has keys of its own; a listed variable has only its index.
        indices = [entry.index() if isinstance(entry, ComponentData) else None for entry in entries]
        keys = [key for key, _ in items]
        candidates = [keys, indices] if any(key is not None for key in keys) else [indices]
    missing = [
        [i for i, key in enumerate(keys) if key is None or key not in known] for keys in candidates
    ]
    keys, absent = min(zip(candidates, missing, strict=True), key=lambda pair: len(pair[1]))
    if not absent:
        return [given[key] for key in keys]
    key, entry = keys[absent[0]], describe(entries[absent[0]])
    if key is None:
        raise ValueError(
            f"{subject}: entry '{entry}' has no key to look up in min_magnitude. Give "
            "min_magnitude as a list in the order of vars, or vars as a dict with the same keys."
        )
    shown = describe(key) if isinstance(given, ComponentMap) else repr(key)
    raise ValueError(
        f"{subject}: min_magnitude has no key {shown} for entry '{entry}'. Add it (0 means no "
        "minimum), or give a list in the order of vars."
    )
