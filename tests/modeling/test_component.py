"""Declaring a cardinality constraint, and what Pyomo users expect of a component."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.modeling.declaration import constraints_without_guards, read_declarations


def read(model):
    (declaration,) = read_declarations(model)
    return declaration


def names(declaration):
    return [[str(member) for member in group] for group in declaration.members]


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x[:],
        lambda x: pyo.Reference(x[:]),
        lambda x: x.values(),
        lambda x: (x[i] for i in x),
        lambda x: tuple(x.values()),
        lambda x: dict(x.items()),
        lambda x: dict(x.items()).values(),
        lambda x: np.array(list(x.values()), dtype=object),
        lambda x: pd.Series(list(x.values())),
    ],
)
def test_forms_of_vars_survive_clone_and_pickle(m, form):
    m.limit = CardinalityConstraint(vars=form(m.x), kappa=2)
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert [id(entry) for entry in read(model).entries] == [id(model.x[i]) for i in range(4)]


def test_nested_collections_are_groups():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(["p", "q"], [1, 2])
    m.b = pyo.Var([1, 2])
    m.c = pyo.Var()
    m.limit = CardinalityConstraint([m.a["q", :], m.b, (v for v in (m.c, m.b[1] - 1)), m.c], 1)
    expected = [["a[q,1]", "a[q,2]"], ["b[1]", "b[2]"], ["c", "b[1] - 1"], ["c"]]
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert names(read(model)) == expected
    assert read(m).label(0) == "[a[q,1], a[q,2]]"


@pytest.mark.parametrize("kappa", [0, 9, 2.0, np.int64(2), np.float32(2), np.array(2)])
def test_forms_of_kappa(m, kappa):
    m.limit = CardinalityConstraint(m.x, kappa)
    assert read(m).kappa == kappa
    assert type(read(m).kappa) is int


BY_KEY = {("b", 2): 4.0, ("a", 2): 2.0, ("b", 1): 3.0, ("a", 1): 1.0}


@pytest.mark.parametrize("vars_of", [lambda x: x, lambda x: x[:, :], lambda x: list(x.values())])
@pytest.mark.parametrize(
    "form",
    [
        lambda m: [1, 2, 3, 4],
        lambda m: np.arange(1, 5),
        lambda m: (size for size in range(1, 5)),
        lambda m: BY_KEY,
        lambda m: pd.Series(BY_KEY),
        lambda m: m.constant,
        lambda m: m.changing,
        lambda m: pyo.ComponentMap((m.x[key], size) for key, size in BY_KEY.items()),
    ],
)
def test_forms_of_min_magnitude(vars_of, form):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], [1, 2])
    sparse = {key: size for key, size in BY_KEY.items() if size != 3}
    m.constant = pyo.Param(m.x.index_set(), initialize=sparse, default=3)
    m.changing = pyo.Param(m.x.index_set(), initialize=sparse, default=3, mutable=True)
    m.limit = CardinalityConstraint(vars_of(m.x), 2, min_magnitude=form(m))
    assert read(pickle.loads(pickle.dumps(m))).magnitudes == (1, 2, 3, 4)


@pytest.mark.parametrize("sizes", [BY_KEY, {"b": 4, "a": 2}])
def test_a_slice_is_keyed_by_its_wildcard_or_like_the_var(sizes):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], [1, 2])
    m.limit = CardinalityConstraint(m.x[:, 2], 1, min_magnitude=sizes)
    assert read(m).magnitudes == (2, 4)


def test_a_dict_gives_keys_to_expressions(m):
    trades = {"u": m.x[0] - 1, "v": m.x[1] - 1}
    m.limit = CardinalityConstraint(trades, 1, min_magnitude={"v": 0.2, "u": 0.1})
    assert read(m).magnitudes == (0.1, 0.2)


def test_mutable_params_are_read_at_each_use_and_may_be_set_late(m):
    m.k, m.least, m.size = (pyo.Param(mutable=True) for _ in range(3))
    m.limit = CardinalityConstraint(m.x, m.k + 1, at_least=m.least, min_magnitude=m.size)
    m.pprint(io.StringIO())
    with pytest.raises(ValueError, match=r"'limit': kappa .* has no value"):
        read(m)
    for k, least, size in [(1, 0, 0.0), (2, 3, 0.5)]:
        m.k, m.least, m.size = k, least, size
        now = read(m)
        assert (now.kappa, now.at_least, now.magnitudes) == (k + 1, least, (size,) * 4)
    m.size = -1
    with pytest.raises(ValueError, match=r"'limit': min_magnitude of entry 'x\[0\]'"):
        read(m)


def test_variables_added_to_a_var_later_are_counted():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(9), dense=False)
    m.limit = CardinalityConstraint(m.x, 1)
    assert read(m).entries == ()
    m.row = pyo.Constraint(expr=m.x[2] + m.x[5] == 1)
    assert names(read(m)) == [["x[2]"], ["x[5]"]]


def test_abstract_model_gives_independent_instances():
    m = pyo.AbstractModel()
    m.I = pyo.Set()
    m.k = pyo.Param()
    m.size = pyo.Param(m.I, default=0.5)
    m.x = pyo.Var(m.I)
    m.w = pyo.Var(m.I, [1, 2])
    m.direct = CardinalityConstraint(m.x, m.k, min_magnitude=m.size)
    m.sliced = CardinalityConstraint(rule=lambda m: (m.w[:, 2], m.k))
    m.rows = CardinalityConstraint(m.I, rule=lambda m, i: (m.w[i, :], 1))
    for members, k in [(["a"], 1), (["b", "c"], 2)]:
        instance = m.create_instance({None: {"I": {None: members}, "k": {None: k}}})
        direct, sliced, *rows = read_declarations(instance)
        assert direct.entries[0] is instance.x[members[0]]
        assert (direct.kappa, direct.magnitudes) == (k, (0.5,) * len(members))
        assert names(sliced) == [[f"w[{i},2]"] for i in members]
        assert [row.component.name for row in rows] == [f"rows[{i}]" for i in members]
    with pytest.raises(ValueError, match="create_instance"):
        m.direct.support()


def test_decorator_with_skip_defaults_and_tuple_indices(m):
    @m.CardinalityConstraint(["a", "b"], [1, 2], min_magnitude=0.1)
    def limit(m, letter, number):
        if letter == "a":
            return CardinalityConstraint.Skip
        return (m.x, 1) if number == 1 else {"vars": m.x, "kappa": 2, "min_magnitude": 0.3}

    assert list(m.limit) == [("b", 1), ("b", 2)]
    copy = pickle.loads(pickle.dumps(m))
    assert [(d.kappa, d.magnitudes[0]) for d in read_declarations(copy)] == [(1, 0.1), (2, 0.3)]
    with pytest.raises(KeyError, match="skipped"):
        m.limit["a", 1]


def test_a_skipped_scalar_constrains_nothing(m):
    m.limit = CardinalityConstraint(rule=lambda m: CardinalityConstraint.Skip)
    m.pprint(io.StringIO())
    m.display(ostream=io.StringIO())
    assert read_declarations(m.clone()) == []
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.gain) == pytest.approx(10)


def test_activation_of_members_components_and_parents(m):
    m.sub = pyo.Block([1])
    m.sub[1].limit = CardinalityConstraint([1, 2], rule=lambda b, k: (b.model().x, k))
    limit = m.sub[1].limit
    for step, kappas in [
        (limit[1].deactivate, [2]),
        (limit.deactivate, []),
        (limit[1].activate, [1]),
        (limit.activate, [1, 2]),
        (m.sub.deactivate, []),
    ]:
        step()
        assert [d.kappa for d in read_declarations(m)] == kappas
        assert [c.name for c in constraints_without_guards(m)] == ["total"]


def test_a_block_may_be_built_before_it_joins_the_model(m):
    block = pyo.Block(concrete=True)
    block.limit = CardinalityConstraint(m.x, 1)
    m.sub = block
    assert read(m).component is m.sub.limit


def test_pprint_and_display(limited):
    limited.x[2] = 0.5
    printed, displayed = io.StringIO(), io.StringIO()
    limited.limit.pprint(printed)
    limited.display(ostream=displayed)
    row = [cell.strip() for cell in printed.getvalue().splitlines()[-1].split(":")]
    assert row == ["None", "x[0], x[1], x[2], x[3]", "0", "k=2", "0", "True"]
    assert "limit : at most k=2 : 1 nonzero: x[2]" in displayed.getvalue()


@pytest.mark.parametrize(
    ("point", "bounds", "zero_tol", "expected"),
    [
        ([1, 1e-12, -1e-7, 0], None, None, [0, 2]),
        ([1e6, 1e-7, 0, 0], None, None, [0, 1]),
        ([3e-12, 0, -1e-13, 1e-25], None, None, [0, 2]),
        ([1e-15, 0, 0, 0], (0, 1), None, []),
        ([1, 1e-12, -1e-7, 0], None, 1e-6, [0]),
        ([1, 1e-12, -1e-7, 0], None, 0, [0, 1, 2]),
    ],
)
def test_support_of_variables(point, bounds, zero_tol, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=dict(enumerate(point)), bounds=bounds)
    m.limit = CardinalityConstraint(m.x, 2)
    assert [x.index() for x in m.limit.support(zero_tol=zero_tol)] == expected


def test_support_returns_entries_as_given_and_ignores_rounding():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize={0: 1e9 * (0.1 + 0.2), 1: 3e8 + 1, 2: 0, 3: 2})
    m.untraded = pyo.Expression(expr=2 * (m.x[0] - 3e8) / 3)
    traded, group = m.x[1] - 3e8, (m.x[2], m.x[3])
    m.limit = CardinalityConstraint([m.untraded, traded, group, m.x[2]], 2)
    assert pyo.value(m.untraded) > 1e-8
    first, second = m.limit.support()
    assert first is traded
    assert second == group


def test_an_entry_may_be_a_long_chain_of_named_expressions(m):
    m.chain = pyo.Expression(range(3000), rule=lambda m, i: m.chain[i - 1] + 1 if i else m.x[0])
    m.limit = CardinalityConstraint([m.chain[2999]], 1)
    assert m.limit.support()[0] is m.chain[2999]


def test_import_stays_light():
    code = (
        "import sys, pyomo_cc.modeling\n"
        "print(*sys.modules.keys() & {'casadi', 'pandas', 'scipy', 'matplotlib'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
