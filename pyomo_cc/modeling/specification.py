"""What one cardinality constraint was declared with, and whether it has gained entries since."""

from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.param import Param

from pyomo_cc.modeling.counts import live_kappa
from pyomo_cc.modeling.entries import (
    check_entries,
    describe,
    indexed_sources,
    is_collection,
    keyed_items,
    members_of,
)
from pyomo_cc.modeling.operands import Groups, Operands, checked_magnitude
from pyomo_cc.modeling.quantities import awaits_value, in_common_units, live


class Specification:
    """The entries as they were given. What is counted is in the guard, where tools rewrite it.

    `arguments` holds the constructor's keywords, after `copy_collections`.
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
            if not awaits_value(size):
                checked_magnitude(size, lambda: subject, group)
        self.magnitudes = tuple(map(live, sizes))
        self._source_sizes: list[tuple[Any, int]] | None = self._measure_sources()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "owners" in state:  # format 1, which did not watch slices and References
            state = {
                name: state[name] for name in ("arguments", "entries", "members", "magnitudes")
            }
            state["_source_sizes"] = None
        vars(self).update(state)

    def operands(self, subject: str) -> Operands:
        """What the guard holds until a tool rewrites it."""
        pairs = [
            in_common_units(group, size, subject)
            for group, size in zip(self.members, self.magnitudes, strict=True)
        ]
        members, magnitudes = zip(*pairs, strict=True) if pairs else ((), ())
        kappa = live_kappa(self.arguments.get("kappa", len(members)), subject)
        at_least = live(self.arguments.get("at_least", 0), f"{subject}: at_least")
        return Operands(kappa, at_least, members, magnitudes)

    def is_outdated(self) -> bool:
        """Whether `vars` has gained or lost members since it was read."""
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
        return [(source, len(source)) for source in indexed_sources(self.arguments["vars"])]


def _listed(given: Any) -> tuple[list[tuple[Any, Any]], Groups]:
    items = keyed_items(given)
    return items, tuple(members_of(entry) for _, entry in items)


def _identities(members: Groups) -> list[list[int]]:
    return [list(map(id, group)) for group in members]


def _per_entry(given: Any, items: list[tuple[Any, Any]], subject: str) -> list[Any]:
    """`min_magnitude` as one quantity per entry."""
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
