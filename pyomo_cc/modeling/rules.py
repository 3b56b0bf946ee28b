"""The rule of a CardinalityConstraint."""

import copy
import pickle
from types import FunctionType
from typing import Any

from pyomo.core.base.block import Block

from pyomo_cc.modeling.counts import is_variable
from pyomo_cc.modeling.entries import copy_collections, describe, is_collection, subject_of

KEYWORDS = ("vars", "kappa", "min_magnitude", "at_least")
USAGE = (
    "Write CardinalityConstraint(vars, kappa, min_magnitude=..., at_least=...), or "
    "CardinalityConstraint(*index_sets, rule=f) where f returns (vars, kappa), a dict of those "
    "keywords, or CardinalityConstraint.Skip."
)


class Rule:
    """A function, if there is one, and the keywords that are its defaults."""

    def __init__(self, function: Any, defaults: dict[str, Any]) -> None:
        self.function, self.defaults = function, _copied(defaults)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A model pickles even if the function is a lambda. The rule then comes back as None."""
        if isinstance(self.function, FunctionType):
            try:
                pickle.dumps(self.function)
            except (pickle.PicklingError, AttributeError):
                return _no_rule, ()
        return super().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Rule":
        duplicate = memo[id(self)] = Rule.__new__(Rule)
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate

    def arguments(self, component: Any, index: Any) -> dict[str, Any] | None:
        """The keywords for one member of `component`, or None if the rule skips it."""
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
    """Whether a rule returned (vars, kappa). A list of two variables is a forgotten kappa."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    return isinstance(given, tuple) or is_collection(given[0]) or not is_variable(given[1])


def _no_rule() -> None:
    return None


def _copied(keywords: dict[str, Any]) -> dict[str, Any]:
    return {
        keyword: copy_collections(given)
        for keyword, given in keywords.items()
        if given is not None or keyword not in KEYWORDS
    }
