"""Bad declarations name the constraint and the entry, and leave nothing behind."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.modeling.declaration import read_declarations


def foreign_model():
    other = pyo.ConcreteModel()
    other.z = pyo.Var()
    return other


OTHER = foreign_model()
BAD = [
    (lambda m: {"kappa": -1}, "kappa must be a whole number"),
    (lambda m: {"kappa": 1.5}, "kappa must be a whole number"),
    (lambda m: {"kappa": math.nan}, "kappa must be a whole number"),
    (lambda m: {"kappa": math.inf}, "kappa must be a whole number"),
    (lambda m: {"kappa": True}, "kappa must be a number"),
    (lambda m: {"kappa": np.True_}, "kappa must be a number"),
    (lambda m: {"kappa": "2"}, "kappa must be a number"),
    (lambda m: {"kappa": [2]}, "kappa must be a number"),
    (lambda m: {"kappa": m.x}, "kappa must be one .*'x' is indexed. Pick a member"),
    (lambda m: {"kappa": 2 * OTHER.z}, "kappa uses 'z'.*another model.*its own model"),
    (lambda m: {"at_least": m.x[0], "min_magnitude": 1}, "at_least .*variable.*mutable Param"),
    (lambda m: {"at_least": m.x, "min_magnitude": 1}, "at_least .*'x' is indexed"),
    (lambda m: {"kappa": None}, "kappa is missing"),
    (lambda m: {"atleast": 1}, "unknown keyword 'atleast'"),
    (lambda m: {"at_least": 1}, r"'x\[0\]' has none.*not closed"),
    (lambda m: {"at_least": 1, "min_magnitude": [1, 1, 0, 1]}, r"'x\[2\]' has none"),
    (lambda m: {"at_least": 3, "min_magnitude": 1}, "above kappa=2"),
    (lambda m: {"at_least": 5, "kappa": 6, "min_magnitude": 1}, "number of entries, 4"),
    (lambda m: {"at_least": -1}, "at_least must be a whole number"),
    (lambda m: {"min_magnitude": [1, -1, 1, 1]}, r"entry 'x\[1\]' must be a finite"),
    (lambda m: {"min_magnitude": pd.Series([1, 1, 1, None])}, r"entry 'x\[3\]' must be a finite"),
    (lambda m: {"min_magnitude": [1, 1]}, "2 values for 4 entries"),
    (lambda m: {"min_magnitude": {0: 1, 1: 1, 3: 1}}, r"no key 2 for entry 'x\[2\]'"),
    (lambda m: {"min_magnitude": m.x}, "can hold a variable"),
    (lambda m: {"vars": [m.x[0] - 1], "min_magnitude": {0: 1}}, "no key to look up"),
    (lambda m: {"vars": [m.x[0], m.x[1], m.x[0]]}, r"'x\[0\]' is listed twice.* 0 and 2"),
    (lambda m: {"vars": [m.x[0] - 1, m.x[0] - 1]}, r"'x\[0\] - 1' is listed twice"),
    (lambda m: {"vars": [[m.x[0], m.x[1]], [m.x[1], m.x[0]]]}, "listed twice"),
    (lambda m: {"vars": [[m.x[0], m.x[0]]]}, "twice in the group"),
    (lambda m: {"vars": [m.x[0], []]}, "position 1 of vars is empty"),
    (lambda m: {"vars": [m.x[0], 3]}, "'3' at position 1 .* not a variable"),
    (lambda m: {"vars": m.x.keys()}, "not a variable"),
    (lambda m: {"vars": m.x.index_set()}, "not a variable"),
    (lambda m: {"vars": "x"}, "not a variable"),
    (lambda m: {"vars": [m.x[0] >= 0]}, "not a variable"),
    (lambda m: {"vars": [m.x[0] + OTHER.z]}, r"entry 'x\[0\] \+ z' uses 'z'.*another model"),
]


@pytest.mark.parametrize(("keywords", "message"), BAD)
def test_bad_declaration(m, keywords, message):
    before = list(m.component_map())
    with pytest.raises((TypeError, ValueError), match=f"CardinalityConstraint 'limit'.*{message}"):
        m.limit = CardinalityConstraint(**{"vars": m.x, "kappa": 2} | keywords(m))
    assert list(m.component_map()) == before
    assert not hasattr(m, "limit")


@pytest.mark.parametrize(
    ("second", "message"),
    [(lambda m: (m.x, -1), r"'limit\[2\]': kappa"), (lambda m: None, "'None' for index 2.*Skip")],
)
def test_one_bad_member_removes_the_whole_component(m, second, message):
    with pytest.raises((TypeError, ValueError), match=message):
        m.limit = CardinalityConstraint([1, 2], rule=lambda m, i: (m.x, 1) if i == 1 else second(m))
    assert m.component("limit") is None


def test_too_many_arguments(m):
    with pytest.raises(TypeError, match="too many arguments"):
        CardinalityConstraint(m.x, 2, 0.1)
    with pytest.raises(TypeError, match="too many arguments"):
        CardinalityConstraint(m.x, 2, kappa=3)


def test_similar_expressions_are_different_entries(m):
    x = m.x
    entries = [x[0] - 1, x[0] - 2, x[1] - 1, pyo.sin(x[0]), pyo.cos(x[0]), x[0] / x[1], x[1] / x[0]]
    m.limit = CardinalityConstraint(entries, 1)
    assert len(read_declarations(m)[0].entries) == 7


def test_a_deleted_variable_is_noticed_when_reading(limited):
    x = limited.x
    limited.del_component(x)
    with pytest.raises(ValueError, match=r"'limit'.*another model or was deleted"):
        read_declarations(limited)


def test_support_needs_values(limited):
    limited.x[1].value = None
    with pytest.raises(ValueError, match=r"'limit': 'x\[1\]' has no finite value"):
        limited.limit.support()
