"""After any transformation in Pyomo's factory, a limit means what it meant or is refused."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.plugins.partition_disjuncts import compute_fbbt_bounds
from pyomo.util.subsystems import create_subsystem_block

from pyomo_cc import CardinalityConstraint
from tests.modeling.separable import by_salm, by_scip, nearest_model, transform, values

NAMES = [name for name in sorted(pyo.TransformationFactory) if not name.startswith("cc.")]
PARTITIONS = {"num_partitions": 2, "compute_bounds_method": compute_fbbt_bounds}
OPTIONS = {
    "contrib.fourier_motzkin_elimination": lambda m: {"vars_to_eliminate": m.y[0]},
    "core.add_slack_variables": lambda m: {"add_slack_objective": False, "targets": m.loose},
    "gdp.between_steps": lambda m: PARTITIONS,
    "gdp.partition_disjuncts": lambda m: PARTITIONS,
    "gdp.mbigm": lambda m: {"solver": pyo.SolverFactory("highs")},
    "gdp.cuttingplane": lambda m: {"solver": "scip_direct"},
}
# These have no form for a limit: they differentiate, dualise or solve the model.
REFUSING = {"core.kkt", "core.lp_dual", "gdp.bilinear", "gdp.cuttingplane"}
AFFECTING_DISJUNCTS = [
    *(name for name in NAMES if name.startswith("gdp.") or "disj" in name),
    *("contrib.aggregate_vars", "core.scale_model"),
]
# These must keep a limit in a Disjunct. The others may refuse it.
KEEPING_DISJUNCTS = {"gdp.fix_disjuncts", "gdp.transform_current_disjunctive_state"}


def build(*, limited, in_disjunct):
    """The distance to (3, -1, 2, 0.5), as an LP with something for each preprocessor to do.

    The entries are x[0], x[1] - 1 and the group of x[2] and x[3]. Left at zero they cost 3, 2 and
    2.5; at the magnitude 2.25 they cost 0, 0.25 and 0.25. So the best two cost 2.25 in all.
    """
    m = pyo.ConcreteModel()
    targets = [3, -1, 2, 0.5]
    m.x, m.y, m.gap = (pyo.Var(range(4), bounds=(-20, 20), initialize=0) for _ in range(3))
    m.idle = pyo.Var(bounds=(0, 0), initialize=0)
    m.cost = pyo.Objective(expr=sum(m.gap.values()))
    m.same = pyo.Constraint(range(4), rule=lambda m, i: m.y[i] == m.x[i])
    m.distance = pyo.Constraint(
        range(4), [1, -1], rule=lambda m, i, sign: m.gap[i] >= sign * (m.y[i] - targets[i])
    )
    m.box = pyo.Constraint(range(4), rule=lambda m, i: (-9, m.x[i], 9))
    m.loose = pyo.Constraint(expr=m.x[0] + m.idle <= 15)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for x, factor in zip(m.x.values(), [10, 0.2, -4, 3], strict=True):
        m.scaling_factor[x] = factor
    holder = m
    if in_disjunct:
        m.few, m.far = Disjunct(), Disjunct()
        m.few.loose = pyo.Constraint(expr=m.gap[0] + m.gap[1] <= 30)
        m.far.costly = pyo.Constraint(expr=m.gap[0] + m.gap[1] >= 5)
        m.either = Disjunction(expr=[m.few, m.far])
        m.few.indicator_var.value, m.far.indicator_var.value = True, False
        holder = m.few
    if limited:
        entries = [m.x[0], m.x[1] - 1, [m.x[2], m.x[3]]]
        holder.limit = CardinalityConstraint(entries, 2, min_magnitude=2.25)
    return m


def printed(model):
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    variables = model.component_data_objects(pyo.Var)
    return [str(row.expr) for row in rows], [(v.name, v.bounds, v.fixed) for v in variables]


UNTOUCHED = printed(build(limited=True, in_disjunct=False))


def transformed(name, model):
    options = OPTIONS.get(name, lambda m: {})(model)
    if name in (
        "core.lp_dual",
        "core.nonnegative_vars",
        "core.radix_linearization",
    ):  # they only make new models
        return pyo.TransformationFactory(name).create_using(model, **options)
    transform(name, model, **options)
    return model


def optimum(model, *, in_disjunct):
    if in_disjunct or printed(model) == UNTOUCHED:  # where cc_salm would only repeat itself
        transform("cc.bigm", model)
        transform("gdp.bigm", model, bigM=100)
        pyo.SolverFactory("highs").solve(model)
    else:
        by_salm(model)
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    return objective()


@pytest.mark.parametrize(
    ("name", "in_disjunct"),
    [(name, False) for name in NAMES] + [(name, True) for name in AFFECTING_DISJUNCTS],
)
def test_the_limit_holds_or_is_refused_by_name(name, in_disjunct):
    try:
        model = transformed(name, build(limited=True, in_disjunct=in_disjunct))
        found = optimum(model, in_disjunct=in_disjunct)
    except Exception as error:
        skip_unless_it_takes_the_model(name, in_disjunct)
        assert name not in KEEPING_DISJUNCTS if in_disjunct else name in REFUSING, error
        assert isinstance(error, ValueError)
        assert str(error).startswith(f"CardinalityConstraint '{'few.' * in_disjunct}limit'")
        assert any(f". {verb} " in str(error) for verb in ("Solve", "Apply", "Aggregate", "Scale"))
    else:
        assert found == pytest.approx(2.25, abs=1e-6)


def skip_unless_it_takes_the_model(name, in_disjunct):
    try:
        transformed(name, build(limited=False, in_disjunct=in_disjunct))
    except Exception as error:
        pytest.skip(f"it does not take this model, even without a limit: {error!r:.80}")


def test_the_transformations_that_take_no_constraints():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 1))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.limit = CardinalityConstraint(m.x, 1)
    linearised = transformed("core.radix_linearization", m)
    assert by_salm(linearised).problem.upper_bound == pytest.approx(-1)
    with pytest.raises(ValueError, match=r"'limit'.*was deleted. Declare"):
        by_salm(transformed("core.nonnegative_vars", m))


def test_slacks_on_every_constraint_leave_the_limit_hard():
    m = nearest_model()
    m.many = pyo.Constraint(range(4), rule=lambda m, i: m.x[i] >= i + 1)
    m.limit = CardinalityConstraint(m.x, 2)
    transform("core.add_slack_variables", m)
    assert by_salm(m).problem.upper_bound == pytest.approx(1 + 2)


@pytest.mark.parametrize("attached", [False, True])
def test_a_subsystem_keeps_the_limits_whose_constraints_it_refers_to(attached):
    m = nearest_model()
    m.limit = CardinalityConstraint(m.x, 2, min_magnitude=2.5)
    m.other = CardinalityConstraint(m.x, 0)
    chosen = list(m.limit.component_data_objects(pyo.Constraint, active=True))
    part = create_subsystem_block(chosen)
    part.cost = pyo.Objective(expr=m.cost.expr)
    if attached:
        m.part = part
    by_salm(part)
    assert values(m.x) == pytest.approx([3, 0, 2.5, 0])
    with pytest.raises(ValueError, match="'limit' cannot be passed"):
        pyo.SolverFactory("highs").solve(part)
    with pytest.raises(
        ValueError, match=r"only refers to CardinalityConstraint 'limit'.*own model"
    ):
        transform("cc.bigm", part)


@pytest.mark.parametrize("name", ["cc.bigm", "cc.sos1", "cc.relaxation"])
@pytest.mark.parametrize("attached", [False, True])
def test_a_subsystem_keeps_a_limit_that_its_model_transforms_later(attached, name):
    m = nearest_model()
    m.limit = CardinalityConstraint(m.x, 2)
    part = create_subsystem_block(list(m.limit.component_data_objects(pyo.Constraint)))
    part.cost = pyo.Objective(expr=m.cost.expr)
    if attached:
        m.part = part
    transform(name, m)
    by_salm(part)
    assert values(m.x) == pytest.approx([3, 0, 2, 0])
    with pytest.raises(ValueError, match="'limit' is already replaced"):
        transform("cc.bigm", part)
    m.limit.deactivate()
    by_salm(part)
    assert values(m.x) == pytest.approx([3, -1, 2, 0.5])


def aggregable():
    m = nearest_model()
    m.y = pyo.Var(range(4), bounds=(-10, 10))
    m.same = pyo.Constraint(range(4), rule=lambda m, i: m.y[i] == m.x[i])
    m.limit = CardinalityConstraint(m.x, 2)
    return m


@pytest.mark.parametrize("name", ["cc.bigm", "cc.sos1"])
def test_aggregating_keeps_a_replacement_but_the_restored_limit_is_refused(name):
    m = aggregable()
    token = transform(name, m)
    transform("contrib.aggregate_vars", m)
    by_scip(m)
    assert m.cost() == pytest.approx(1 + 0.25, abs=1e-5)
    transform(name, m, reverse=token)
    with pytest.raises(ValueError, match=r"'limit'.*aggregate_vars has replaced.*Aggregate when"):
        by_salm(m)


@pytest.mark.parametrize(("kappa", "cost"), [(1, 9 + 1 + 0.25 + 4 - 1), (2, 0.5 + 1.25)])
def test_two_entries_that_are_aggregated_still_count_twice(kappa, cost):
    m = nearest_model()
    m.equal = pyo.Constraint(expr=m.x[0] == m.x[2])
    m.limit = CardinalityConstraint(m.x, kappa)
    transform("contrib.aggregate_vars", m)
    by_salm(m)
    assert m.cost() == pytest.approx(cost)


def test_a_count_copied_into_another_constraint_is_refused():
    m = aggregable()
    (guard,) = m.limit.component_data_objects(pyo.Constraint)
    m.soft = pyo.Constraint(expr=guard.body <= m.y[0])
    with pytest.raises(ValueError, match="'limit' cannot be passed"):
        by_salm(m)
    with pytest.raises(ValueError, match="'limit' cannot be rewritten"):
        guard.set_value(m.x[0] <= 1)
