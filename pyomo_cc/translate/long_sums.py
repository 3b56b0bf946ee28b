"""Reads the bulk of long sums quickly, and remembers it for the next solve of the same model.

The bulk is the summands ``number * variable`` and ``number * variable * variable``. They hold no
Param, and a Pyomo sum never changes, so they stay the same for as long as the same variables are
free. A model that is solved again with new Params therefore reads only the rest of each sum.
"""

import operator
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import LinearExpression, MonomialTermExpression, ProductExpression

from pyomo_cc.translate.terms import Terms

# A sum with this many summands is read in bulk.
_SEVERAL = 9
# A bulk of this many terms is remembered.
_LONG = 100


class _Read(NamedTuple):
    """A sum, which is held so that its id stays its own, its bulk, and its other summands."""

    node: Any
    bulk: Terms
    rest: Sequence[Any]


# It holds the last model only, as a component's rule can refer to its model and so keep it alive.
_BY_MODEL: WeakKeyDictionary[Any, "LongSums"] = WeakKeyDictionary()


class LongSums:
    """Splits the sums of one model, whose free variables have their positions as columns."""

    def __init__(self, model: Any, variables: list[Any]) -> None:
        self._variables, self._read = variables, dict[tuple[int, int], _Read]()
        self._columns = {id(variable): column for column, variable in enumerate(variables)}
        last = _BY_MODEL.get(model)
        _BY_MODEL.clear()
        _BY_MODEL[model] = self
        self._earlier = dict[tuple[int, int], _Read]()
        if last and len(last._variables) == len(variables):
            self._earlier = last._read if all(map(operator.is_, last._variables, variables)) else {}

    def finish(self) -> None:
        """Forget what the next solve cannot use, such as sums that have left the model."""
        self._earlier, self._columns = {}, {}
        self._variables = self._variables if self._read else []

    def split(self, node: Any) -> tuple[Terms, Sequence[Any]]:
        """Return the bulk of a sum as new terms, and the summands that are left."""
        if (read := self._earlier.get(key := (id(node), node.nargs()))) is None:
            bulk, rest = Terms(), node.args
            if len(rest) >= _SEVERAL and node.__class__ is LinearExpression:
                rest = self._take_monomials(rest, bulk)
            read = _Read(node, bulk, self._take_products(rest, bulk))
            if len(bulk.columns) + len(bulk.weights) < _LONG:
                return bulk, read.rest
        self._read[key], terms = read, Terms()
        for name in ("columns", "coefficients", "lefts", "rights", "weights"):
            setattr(terms, name, getattr(read.bulk, name)[:])
        return terms, read.rest

    def _take_monomials(self, summands: Sequence[Any], terms: Terms) -> Sequence[Any]:
        """Move all the ``number * variable`` summands into `terms` at once, and return the rest.

        This moves nothing if any of them needs a closer look.
        """
        pairs = [term.args for term in summands if term.__class__ is MonomialTermExpression]
        try:
            columns = array("q", [self._columns[id(pair[1])] for pair in pairs])
            coefficients = array("d", [pair[0] for pair in pairs])
        except (KeyError, TypeError):  # a fixed variable, or a mutable coefficient
            return summands
        terms.columns, terms.coefficients = columns, coefficients
        if len(pairs) == len(summands):
            return ()
        return [term for term in summands if term.__class__ is not MonomialTermExpression]

    def _take_products(self, summands: Sequence[Any], terms: Terms) -> list[Any]:
        """Move each summand ``number * variable * variable`` into `terms`, and return the rest."""
        column_of, numbers, rest = self._columns.get, native_numeric_types, []
        product, monomial = ProductExpression, MonomialTermExpression
        add_left, add_right = terms.lefts.append, terms.rights.append
        add_weight = terms.weights.append
        for summand in summands:
            if summand.__class__ is product:
                first, second = summand.args
                if first.__class__ is monomial:
                    weight, variable = first.args
                    left, right = column_of(id(variable)), column_of(id(second))
                    if left is not None and right is not None and weight.__class__ in numbers:
                        add_left(left)
                        add_right(right)
                        add_weight(weight)
                        continue
            rest.append(summand)
        return rest
