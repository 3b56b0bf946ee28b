"""Turns whatever was passed as `vars` into entries, and checks them."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.kernel.base import ICategorizedObject

from pyomo_cc.modeling.slices import slice_items, sliced_components

_LONGEST_LABEL = 80
NO_KERNEL = (
    "pyomo_cc does not work with pyomo.kernel. Build the model with the ConcreteModel, Var and "
    "Constraint of pyomo.environ."
)


def subject_of(constraint: Any) -> str:
    """How every message about `constraint` begins."""
    return f"CardinalityConstraint '{constraint.name}'"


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
    if isinstance(thing, ICategorizedObject):
        raise TypeError(f"CardinalityConstraint was given '{thing}', but {NO_KERNEL}")
    if isinstance(thing, ComponentBase | IndexedComponent_slice) or not is_collection(thing):
        return thing
    if hasattr(thing, "iloc"):
        thing = _cells(thing)
    if hasattr(thing, "items"):
        # A ComponentMap's keys are not hashable, and survive cloning only inside one.
        copy = ComponentMap() if isinstance(thing, ComponentMap) else {}
        copy.update((key, copy_collections(item)) for key, item in thing.items())
        return copy
    items = [copy_collections(item) for item in thing]
    return tuple(items) if isinstance(thing, tuple) else items


def _cells(table: Any) -> dict[Any, Any] | list[Any]:
    """A Series or DataFrame by row, or by (row, column) if it has several columns."""
    cells, keys = table.to_numpy().ravel().tolist(), list(table.index)
    if table.ndim == 2 and len(table.columns) != 1:
        keys = [(*_as_tuple(row), *_as_tuple(column)) for row in keys for column in table.columns]
    # Repeated labels would merge cells.
    return dict(zip(keys, cells, strict=True)) if len(set(keys)) == len(keys) else cells


def _as_tuple(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def keyed_items(collection: Any) -> list[tuple[Any, Any]]:
    """The (key, item) pairs of a copied collection, in order. A list's keys are None."""
    if isinstance(collection, IndexedComponent_slice):
        return slice_items(collection)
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
    """The components whose growth adds to a copied collection, as discretising does."""
    if isinstance(collection, IndexedComponent_slice):
        for component in sliced_components(collection):
            yield from indexed_sources(component)
    elif isinstance(collection, IndexedComponent):
        if collection.is_reference():
            yield from indexed_sources(collection.referent)
        elif collection.is_indexed():
            yield collection
    elif isinstance(collection, list | tuple | dict | ComponentMap):
        for _, item in keyed_items(collection):
            yield from indexed_sources(item)


def leaves_of(expression: Any) -> Iterator[Any]:
    """The variables, Params, units and numbers in an expression."""
    visited, pending = set(), [expression]
    while pending:
        node = pending.pop()
        if not (hasattr(node, "is_expression_type") and node.is_expression_type()):
            yield node
        elif id(node) not in visited:
            visited.add(id(node))
            pending.extend(node.args)


def variables_of(member: Any) -> list[VarData]:
    if isinstance(member, VarData):
        return [member]
    return [leaf for leaf in leaves_of(member) if isinstance(leaf, VarData)]


def describe(entry: Any) -> str:
    """An entry's name for messages, cut short if it is long."""
    if is_collection(entry):
        try:
            text = "[" + ", ".join(map(str, members_of(entry))) + "]"
        except AttributeError:  # core.scale_model has renamed what a slice leads to
            text = "[a slice]"
    else:
        text = str(entry)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."


def label_of(members: Sequence[Any]) -> str:
    """The name of the entry that has these members."""
    return describe(members if len(members) > 1 else members[0])


def check_entries(members: tuple[tuple[Any, ...], ...], subject: str) -> None:
    """Refuses entries that cannot be counted, or would be counted twice."""
    seen: dict[frozenset[Hashable], int] = {}
    for position, group in enumerate(members):
        if not group:
            raise ValueError(
                f"{subject}: the group at position {position} of vars is empty. Leave it out."
            )
        signatures = set()
        for member in group:
            if not (isinstance(member, NumericValue) and variables_of(member)):
                if any(isinstance(leaf, ICategorizedObject) for leaf in leaves_of(member)):
                    raise TypeError(f"{subject}: {NO_KERNEL}")
                raise TypeError(
                    f"{subject}: '{describe(member)}' at position {position} of vars is not a "
                    "variable or a numeric expression of variables. Pass the variables "
                    "themselves, such as m.x or [m.x[i] for i in chosen]."
                )
            signature = _signature(member)
            if signature in signatures:
                raise ValueError(
                    f"{subject}: '{describe(member)}' is listed twice in the group at position "
                    f"{position} of vars. List it once."
                )
            signatures.add(signature)
        first = seen.setdefault(frozenset(signatures), position)
        if first != position:
            raise ValueError(
                f"{subject}: entry '{label_of(group)}' is listed "
                f"twice, at positions {first} and {position} of vars. List it once."
            )


def _signature(member: Any) -> Hashable:
    """A key that members written alike share."""
    signature: list[Any] = []
    visited = set()
    pending = [member]
    while pending:
        node = pending.pop()
        if not hasattr(node, "is_expression_type"):
            signature.append(("constant", node))
        elif not node.is_expression_type() or id(node) in visited:
            signature.append(id(node))
        elif node.is_named_expression_type():
            visited.add(id(node))
            pending.append(node.expr)
        else:
            # A relation, as in the condition of an Expr_if, has no name.
            is_named = node.is_numeric_type()
            kind = node.getname() if is_named else (type(node), getattr(node, "strict", None))
            signature.append((kind, node.nargs()))
            pending.extend(node.args)
    return tuple(signature)
