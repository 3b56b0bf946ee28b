"""What a cardinality constraint was declared with, and whether it has gained entries since."""

import copy
import pickle
from types import FunctionType
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import Block
from pyomo.core.base.component import ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.param import Param

from pyomo_cc.modeling.entries import (
    Groups,
    check_entries,
    copy_collections,
    describe,
    indexed_sources,
    is_collection,
    keyed_items,
    members_of,
    subject_of,
)
from pyomo_cc.modeling.operands import Operands, checked_magnitude
from pyomo_cc.modeling.quantities import (
    as_operand,
    in_common_units,
    is_unset,
    is_variable,
    kappa_as_operand,
)

KEYWORDS = ("vars", "kappa", "min_magnitude", "at_least")
USAGE = (
    "Write CardinalityConstraint(vars, kappa, min_magnitude=..., at_least=...), or "
    "CardinalityConstraint(*index_sets, rule=f) where f returns (vars, kappa), a dict of those "
    "keywords, or CardinalityConstraint.Skip."
)


class Rule:
    """Gives the keywords of each member of a CardinalityConstraint.

    They come from the user's `function`, if there is one, and otherwise from `defaults`.
    """

    def __init__(self, function: Any, defaults: dict[str, Any]) -> None:
        self.function, self.defaults = function, _copied(defaults)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle the rule as None if its function is a lambda, so that the model still pickles."""
        if isinstance(self.function, FunctionType):
            try:
                pickle.dumps(self.function)
            except (pickle.PicklingError, AttributeError):
                return type(None), ()
        return super().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Rule":
        """Copy the rule whole. The default would call `__reduce_ex__`, and lose a lambda."""
        duplicate = memo[id(self)] = Rule.__new__(Rule)
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate

    def arguments(self, component: Any, index: Any) -> dict[str, Any] | None:
        """Return the keywords for one member of `component`, or None if the rule skips it."""
        if self.function is None:
            return self.defaults
        indices = () if not component.is_indexed() else index if type(index) is tuple else (index,)
        given = self.function(component.parent_block(), *indices)
        if given is Block.Skip:
            return None
        if _is_pair(given):
            given = dict(zip(KEYWORDS, given, strict=False))
        if not isinstance(given, dict):
            where = f" for index {index!r}" if indices else ""
            raise TypeError(
                f"{subject_of(component)}: the rule returned '{describe(given)}'{where}. {USAGE}"
            )
        return self.defaults | _copied(given)


def _is_pair(given: Any) -> bool:
    """Return whether a rule's result is (vars, kappa). A list of two variables lacks a kappa."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    return isinstance(given, tuple) or is_collection(given[0]) or not is_variable(given[1])


def _copied(keywords: dict[str, Any]) -> dict[str, Any]:
    """Copy the collections among the keywords, and drop each known keyword that is None."""
    return {
        keyword: copy_collections(given)
        for keyword, given in keywords.items()
        if given is not None or keyword not in KEYWORDS
    }


class Specification:
    """The entries and minimum magnitudes of one limit, as the user declared them.

    `arguments` holds the constructor's keywords, after `copy_collections`. What the limit counts
    now is stored in its `Guard`, where Pyomo's tools may have rewritten it.
    """

    def __init__(self, arguments: dict[str, Any], subject: str) -> None:
        self.arguments = arguments
        try:
            items, self.members = _listed(arguments["vars"])
        except (AttributeError, KeyError) as error:
            raise ValueError(
                f"{subject}: a slice in vars cannot be followed ({error}). Check its names. If "
                "core.scale_model has changed them, scale last, or pass it rename=False."
            ) from None
        self.entries = tuple(entry for _, entry in items)
        check_entries(self.members, subject)
        sizes = _per_entry(arguments.get("min_magnitude", 0.0), items, subject)
        for size, group in zip(sizes, self.members, strict=True):
            if not is_unset(size):
                checked_magnitude(size, lambda: subject, group)
        self.magnitudes = tuple(map(as_operand, sizes))
        self._source_sizes: list[tuple[Any, int]] | None = self._measure_sources()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "owners" in state:  # pickle format 1, which did not track slices and References
            state = {
                name: state[name] for name in ("arguments", "entries", "members", "magnitudes")
            }
            state["_source_sizes"] = None
        vars(self).update(state)

    def operands(self, subject: str) -> Operands:
        """Return the operands as declared, in common units. Errors start with `subject`."""
        pairs = [
            in_common_units(group, size, subject)
            for group, size in zip(self.members, self.magnitudes, strict=True)
        ]
        members, magnitudes = zip(*pairs, strict=True) if pairs else ((), ())
        kappa = kappa_as_operand(self.arguments.get("kappa", len(members)), subject)
        at_least = as_operand(self.arguments.get("at_least", 0), f"{subject}: at_least")
        return Operands(kappa, at_least, members, magnitudes)

    def is_outdated(self) -> bool:
        """Return whether `vars` has gained or lost members since it was read."""
        sizes = self._source_sizes
        if sizes is not None and all(len(source) == size for source, size in sizes):
            return False
        try:
            _, members = _listed(self.arguments["vars"])
        except (AttributeError, KeyError):
            return sizes is not None
        if _identities(members) != _identities(self.members):
            return True
        self._source_sizes = self._measure_sources()
        return False

    def _measure_sources(self) -> list[tuple[Any, int]]:
        """Return each component that `vars` draws on with its length, to detect growth cheaply."""
        return [(source, len(source)) for source in indexed_sources(self.arguments["vars"])]


def _listed(given: Any) -> tuple[list[tuple[Any, Any]], Groups]:
    """Return the (key, entry) pairs of `vars`, and the members of each entry."""
    items = keyed_items(given)
    return items, tuple(members_of(entry) for _, entry in items)


def _identities(members: Groups) -> list[list[int]]:
    return [list(map(id, group)) for group in members]


def _per_entry(given: Any, items: list[tuple[Any, Any]], subject: str) -> list[Any]:
    """Expand `min_magnitude` into one quantity for each of the (key, entry) pairs."""
    if not is_collection(given):
        return [given] * len(items)
    if isinstance(given, list | tuple | IndexedComponent_slice):
        sequence = [size for _, size in keyed_items(given)]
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
