"""What a slice holds now, and which components decide that."""

import itertools
from collections.abc import Iterator
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent, normalize_index
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice


def slice_items(given: IndexedComponent_slice) -> list[tuple[Any, Any]]:
    """The (key, item) pairs of a slice. A key holds what the wildcards stand for."""
    component, fixed, sliced, _ = given._call_stack[0][1]
    factors = _factors(given)
    if factors is None:
        pairs = list(given.wildcard_items())
    else:
        # Pyomo scans the whole component for each slice, so a limit per row would be quadratic.
        wildcards = sorted(sliced)
        pairs = [
            (tuple(index[place] for place in wildcards), component[index])
            for index in _matching_indices(factors, fixed)
            if index in component
        ]
    return [(key[0] if type(key) is tuple and len(key) == 1 else key, item) for key, item in pairs]


def sliced_components(given: IndexedComponent_slice) -> Iterator[IndexedComponent]:
    """The indexed components on the way of a slice: for `b[:].x[:]`, `b` and each `b[i].x`."""
    yield given._call_stack[0][1][0]
    for length in range(2, given._len):
        beginning = IndexedComponent_slice(given)
        beginning._len = length
        for item in beginning:
            if isinstance(item, IndexedComponent) and item.is_indexed():
                yield item


def _factors(given: IndexedComponent_slice) -> list[Any] | None:
    """The sets whose product indexes `x`, if `given` is a plain slice such as `x[t, :]`."""
    component, fixed, sliced, ellipsis = given._call_stack[0][1]
    if given._len > 1 or ellipsis is not None or not fixed or not normalize_index.flatten:
        return None
    factors = list(component.index_set().subsets(expand_all_set_operators=False))
    is_regular = all(type(factor.dimen) is int and factor.isfinite() for factor in factors)
    fits = is_regular and sum(factor.dimen for factor in factors) == len(fixed) + len(sliced)
    # A sparse component is in the order of insertion, which only a scan finds.
    return factors if fits and len(component) == len(component.index_set()) else None


def _matching_indices(factors: list[Any], fixed: dict[int, Any]) -> Iterator[tuple[Any, ...]]:
    choices, first = [], 0
    for factor in factors:
        wanted = {k: fixed[first + k] for k in range(factor.dimen) if first + k in fixed}
        first += factor.dimen
        if len(wanted) == factor.dimen:
            choices.append([tuple(wanted.values())])
        else:
            parts = (part if type(part) is tuple else (part,) for part in factor)
            choices.append([p for p in parts if all(p[k] == wanted[k] for k in wanted)])
    return (sum(parts, ()) for parts in itertools.product(*choices))
