"""Turns whatever was passed as `vars` into entries, and checks them."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

_LONGEST_LABEL = 80


def is_collection(thing: Any) -> bool:
    """Whether `thing` holds several values or entries, as opposed to being one."""
    if isinstance(thing, ComponentBase):
        return thing.is_indexed()
    if isinstance(thing, IndexedComponent_slice):
        return True
    if isinstance(thing, str | bytes | NumericValue):
        return False
    return isinstance(thing, Iterable) and getattr(thing, "ndim", 1) > 0


def copy_collections(thing: Any) -> Any:
    """`thing` with its collections as lists, tuples and dicts, which clone and pickle.

    Components and slices stay as they are: on an abstract model they are still empty.
    """
    if isinstance(thing, ComponentBase | IndexedComponent_slice) or not is_collection(thing):
        return thing
    if hasattr(thing, "items"):
        # A ComponentMap's keys are not hashable, and survive cloning only inside one.
        copy = ComponentMap() if isinstance(thing, ComponentMap) else {}
        copy.update((key, copy_collections(item)) for key, item in thing.items())
        return copy
    items = [copy_collections(item) for item in thing]
    return tuple(items) if isinstance(thing, tuple) else items


def keyed_items(collection: Any) -> list[tuple[Any, Any]]:
    """The (key, item) pairs of a copied collection, in order. A list's keys are None."""
    if isinstance(collection, IndexedComponent_slice):
        pairs = collection.wildcard_items()
        return [(k[0] if type(k) is tuple and len(k) == 1 else k, item) for k, item in pairs]
    if not is_collection(collection):
        return [(None, collection)]
    if isinstance(collection, list | tuple):
        return [(None, item) for item in collection]
    return list(collection.items())


def members_of(entry: Any) -> tuple[Any, ...]:
    """The variables and expressions in an entry: just itself, unless it is a group."""
    if isinstance(entry, VarData) or not is_collection(entry):
        return (entry,)
    return tuple(member for _, item in keyed_items(entry) for member in members_of(item))


def indexed_sources(collection: Any) -> Iterator[IndexedComponent]:
    """The indexed components in a copied collection. A sparse Var or a VarList may yet grow."""
    if isinstance(collection, IndexedComponent):
        if collection.is_indexed() and not collection.is_reference():
            yield collection
    elif isinstance(collection, list | tuple | dict):
        for _, item in keyed_items(collection):
            yield from indexed_sources(item)


def describe(entry: Any) -> str:
    """An entry's name for messages, cut short if it is long."""
    if is_collection(entry):
        text = "[" + ", ".join(map(str, members_of(entry))) + "]"
    else:
        text = str(entry)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."


def check_entries(members: tuple[tuple[Any, ...], ...], subject: str) -> list[tuple[Any, int]]:
    """Refuses entries that cannot be counted, or would be counted twice.

    Returns each Var that the entries use, with the position of the first to use it.
    """
    owners: dict[int, tuple[Any, int]] = {}
    seen: dict[frozenset[Hashable], int] = {}
    for position, group in enumerate(members):
        if not group:
            raise ValueError(
                f"{subject}: the group at position {position} of vars is empty. Leave it out."
            )
        signatures = set()
        for member in group:
            signature, variables = _inspect(member)
            if not variables:
                raise TypeError(
                    f"{subject}: '{describe(member)}' at position {position} of vars is not a "
                    "variable or a numeric expression of variables. Pass the variables "
                    "themselves, such as m.x or [m.x[i] for i in chosen]."
                )
            if signature in signatures:
                raise ValueError(
                    f"{subject}: '{describe(member)}' is listed twice in the group at position "
                    f"{position} of vars. List it once."
                )
            signatures.add(signature)
            for variable in variables:
                owner = variable.parent_component()
                owners.setdefault(id(owner), (owner, position))
        first = seen.setdefault(frozenset(signatures), position)
        if first != position:
            raise ValueError(
                f"{subject}: entry '{describe(group if len(group) > 1 else group[0])}' is listed "
                f"twice, at positions {first} and {position} of vars. List it once."
            )
    return list(owners.values())


def _inspect(member: Any) -> tuple[Hashable, list[VarData]]:
    """A key that members written alike share, and the variables in `member`."""
    if isinstance(member, VarData):
        return id(member), [member]
    if not isinstance(member, NumericValue):
        return None, []
    signature: list[Hashable] = []
    variables = []
    visited = set()
    pending = [member]
    while pending:
        node = pending.pop()
        if not hasattr(node, "is_expression_type"):
            signature.append(("constant", node))
        elif not node.is_expression_type() or id(node) in visited:
            signature.append(id(node))
            if isinstance(node, VarData):
                variables.append(node)
        elif node.is_named_expression_type():
            visited.add(id(node))
            pending.append(node.expr)
        else:
            signature.append((node.getname(), node.nargs()))
            pending.extend(node.args)
    return (signature[0] if len(signature) == 1 else tuple(signature)), variables
