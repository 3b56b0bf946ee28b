"""Turns whatever the user passed as `vars` into entries, and checks them.

An *entry* is one thing that a cardinality constraint counts: a variable, an expression, or a group
of these. Its *members* are the variables and expressions in it. A cardinality constraint is called
a *limit* for short.
"""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component import IndexedComponent, normalize_index
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.kernel.base import ICategorizedObject

Groups = tuple[tuple[Any, ...], ...]
"""The members of each entry. An entry that is not a group has one member."""

_LONGEST_LABEL = 80
NO_KERNEL = (
    "pyomo_cc does not work with pyomo.kernel. Build the model with the ConcreteModel, Var and "
    "Constraint of pyomo.environ."
)


def subject_of(constraint: Any) -> str:
    """Return the words that name a cardinality constraint at the start of an error message."""
    return f"CardinalityConstraint '{constraint.name}'"


def is_collection(thing: Any) -> bool:
    """Return whether `thing` holds several values or entries, as opposed to being one."""
    if isinstance(thing, ComponentBase):
        return thing.is_indexed()
    if isinstance(thing, IndexedComponent_slice):
        return True
    if isinstance(thing, str | bytes | NumericValue):
        return False
    return isinstance(thing, Iterable) and getattr(thing, "ndim", 1) > 0


def copy_collections(thing: Any) -> Any:
    """Return `thing` with its nested collections copied into lists, tuples and dicts.

    Unlike generators and views, these can be cloned and pickled. Pyomo components and slices are
    returned as they are, because on an abstract model they are still empty.
    """
    if isinstance(thing, ICategorizedObject):
        raise TypeError(f"CardinalityConstraint was given '{thing}', but {NO_KERNEL}")
    if isinstance(thing, ComponentBase | IndexedComponent_slice) or not is_collection(thing):
        return thing
    if hasattr(thing, "iloc"):
        thing = _cells(thing)
    if hasattr(thing, "items"):
        # The keys of a ComponentMap are not hashable, so its copy must be a ComponentMap too.
        copy = ComponentMap() if isinstance(thing, ComponentMap) else {}
        copy.update((key, copy_collections(item)) for key, item in thing.items())
        return copy
    items = [copy_collections(item) for item in thing]
    return tuple(items) if isinstance(thing, tuple) else items


def _cells(table: Any) -> dict[Any, Any] | list[Any]:
    """Return the cells of a Series or DataFrame by row label, or by (row, column) labels."""
    cells, keys = table.to_numpy().ravel().tolist(), list(table.index)
    if table.ndim == 2 and len(table.columns) != 1:
        keys = [(*_as_tuple(row), *_as_tuple(column)) for row in keys for column in table.columns]
    # With repeated labels a dict would lose cells, so they are listed instead.
    return dict(zip(keys, cells, strict=True)) if len(set(keys)) == len(keys) else cells


def _as_tuple(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def keyed_items(collection: Any) -> list[tuple[Any, Any]]:
    """Return the (key, item) pairs of a result of `copy_collections`, in order.

    The items of a list or tuple have the key None. So has a single item that is no collection.
    """
    if isinstance(collection, IndexedComponent_slice):
        return _slice_items(collection)
    if not is_collection(collection):
        return [(None, collection)]
    if isinstance(collection, list | tuple):
        return [(None, item) for item in collection]
    return list(collection.items())


def members_of(entry: Any) -> tuple[Any, ...]:
    """Return the variables and expressions in a group, or a 1-tuple of any other entry."""
    if isinstance(entry, VarData) or not is_collection(entry):
        return (entry,)
    return tuple(member for _, item in keyed_items(entry) for member in members_of(item))


def indexed_sources(collection: Any) -> Iterator[IndexedComponent]:
    """Yield the indexed components from which a copied collection takes its items.

    If one of them grows, as it does when a model is discretised, the collection grows too.
    """
    if isinstance(collection, IndexedComponent_slice):
        for component in _sliced_components(collection):
            yield from indexed_sources(component)
    elif isinstance(collection, IndexedComponent):
        if collection.is_reference():
            yield from indexed_sources(collection.referent)
        elif collection.is_indexed():
            yield collection
    elif isinstance(collection, list | tuple | dict | ComponentMap):
        for _, item in keyed_items(collection):
            yield from indexed_sources(item)


def nodes_of(expression: Any) -> Iterator[Any]:
    """Yield the operators and the leaves of an expression, and a shared subexpression only once.

    The leaves are its variables, Params, units and numbers.
    """
    visited, pending = set(), [expression]
    while pending:
        node = pending.pop()
        if id(node) not in visited:
            yield node
            if hasattr(node, "is_expression_type") and node.is_expression_type():
                visited.add(id(node))
                pending.extend(node.args)


def variables_of(member: Any) -> list[VarData]:
    """Return the variables in an expression, fixed or not. A variable may be listed twice."""
    if isinstance(member, VarData):
        return [member]
    return [node for node in nodes_of(member) if isinstance(node, VarData)]


def describe(entry: Any) -> str:
    """Return the name of an entry for use in a message, cut short if it is long."""
    if is_collection(entry):
        try:
            text = "[" + ", ".join(map(str, members_of(entry))) + "]"
        except AttributeError:  # core.scale_model has renamed a component that the slice names
            text = "[a slice]"
    else:
        text = str(entry)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."


def label_of(members: Sequence[Any]) -> str:
    """Return the name, for use in a message, of the entry that has these members."""
    return describe(members if len(members) > 1 else members[0])


def check_entries(members: Groups, subject: str) -> None:
    """Raise an error if a group is empty, a member has no variable, or either is listed twice.

    The message starts with `subject`.
    """
    seen: dict[frozenset[Hashable], int] = {}
    for position, group in enumerate(members):
        if not group:
            raise ValueError(
                f"{subject}: the group at position {position} of vars is empty. Leave it out."
            )
        signatures = set()
        for member in group:
            if not (isinstance(member, NumericValue) and variables_of(member)):
                if any(isinstance(node, ICategorizedObject) for node in nodes_of(member)):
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
    """Return a key that is equal for two expressions if they are written in the same way."""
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


def _slice_items(given: IndexedComponent_slice) -> list[tuple[Any, Any]]:
    """Return the (key, item) pairs of a slice. A key holds the values of the wildcards."""
    component, fixed, sliced, _ = given._call_stack[0][1]
    factors = _index_factors(given)
    if factors is None:
        pairs = list(given.wildcard_items())
    else:
        # Pyomo scans the whole component for each slice, so a limit per row would take
        # quadratic time.
        wildcards = sorted(sliced)
        pairs = [
            (tuple(index[place] for place in wildcards), component[index])
            for index in _matching_indices(factors, fixed)
            if index in component
        ]
    return [(key[0] if type(key) is tuple and len(key) == 1 else key, item) for key, item in pairs]


def _sliced_components(given: IndexedComponent_slice) -> Iterator[IndexedComponent]:
    """Yield the indexed components that a slice visits: for `b[:].x[:]`, `b` and each `b[i].x`."""
    yield given._call_stack[0][1][0]
    for length in range(2, given._len):
        beginning = IndexedComponent_slice(given)
        beginning._len = length
        for item in beginning:
            if isinstance(item, IndexedComponent) and item.is_indexed():
                yield item


def _index_factors(given: IndexedComponent_slice) -> list[Any] | None:
    """Return the sets whose product indexes `x` for a plain slice such as `x[t, :]`, else None."""
    component, fixed, sliced, ellipsis = given._call_stack[0][1]
    if given._len > 1 or ellipsis is not None or not fixed or not normalize_index.flatten:
        return None
    factors = list(component.index_set().subsets(expand_all_set_operators=False))
    is_regular = all(type(factor.dimen) is int and factor.isfinite() for factor in factors)
    fits = is_regular and sum(factor.dimen for factor in factors) == len(fixed) + len(sliced)
    # A sparse component is ordered by insertion, and only a scan gives that order.
    return factors if fits and len(component) == len(component.index_set()) else None


def _matching_indices(factors: list[Any], fixed: dict[int, Any]) -> Iterator[tuple[Any, ...]]:
    """Return the indices in the product of the sets that have the `fixed` values, by position."""
    candidates, first = [], 0
    for factor in factors:
        wanted = {k: fixed[first + k] for k in range(factor.dimen) if first + k in fixed}
        first += factor.dimen
        if len(wanted) == factor.dimen:
            candidates.append([tuple(wanted.values())])
        else:
            parts = (part if type(part) is tuple else (part,) for part in factor)
            candidates.append([p for p in parts if all(p[k] == wanted[k] for k in wanted)])
    return (sum(parts, ()) for parts in itertools.product(*candidates))
