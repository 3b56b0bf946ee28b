"""The CardinalityConstraint component, and the block that replaces it when it is transformed."""

import inspect
import itertools
import sys
from typing import Any

from pyomo.core.base.block import Block, BlockData, ScalarBlock
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.PyomoModel import Model
from pyomo.core.base.var import Var
from pyomo.dae.contset import ContinuousSet

from pyomo_cc.modeling.entries import NO_KERNEL, describe, subject_of
from pyomo_cc.modeling.guard import Guard, Violation
from pyomo_cc.modeling.operands import Operands
from pyomo_cc.modeling.placement import check_variables, enclosing_disjunct, scalings_of
from pyomo_cc.modeling.quantities import (
    as_operand,
    is_mutable,
    is_unset,
    is_variable,
    nonnegative_number,
)
from pyomo_cc.modeling.specification import KEYWORDS, USAGE, Rule, Specification
from pyomo_cc.modeling.zeros import current_value, nonzero_flags, require_values

_SHOWN_IN_TABLES = 4


class Replacement(ScalarBlock):
    """The block of variables and constraints that a transformation generates for one limit.

    The limit is its parent block, so the two are deactivated, cloned and deleted together.
    """

    def __init__(self) -> None:
        super().__init__(concrete=True)
        self._held_at_zero: list[Any] = []  # the variables to free when cc.tnlp is reversed

    def add_variables(self, name: str, starts: dict[Any, Any], **attributes: Any) -> Any:
        """Add and return a Var that has the keys of `starts` and their initial values."""
        self.add_component(name, Var(list(starts), initialize=starts, **attributes))
        return self.component(name)

    def variables(self, name: str) -> Any:
        """Return the Var that was added as `name`, even if core.scale_model has renamed it."""
        found = self.component_map(Var).items()
        return next(var for present, var in found if present.rpartition("scaled_")[2] == name)

    def add_constraints(self, name: str, relations: dict[Any, Any]) -> None:
        """Add a Constraint with the keys and expressions of `relations`, unless that is empty."""
        if relations:
            self.add_component(name, Constraint(list(relations), rule=relations))


class CardinalityConstraintData(BlockData):
    """One cardinality constraint: a scalar one, or one member of an indexed one.

    It is a block that holds a `Guard` and, once it is transformed, a `Replacement`. The other
    modules of `modeling` use its underscored methods, which are hidden only from users.
    """

    _declared: Specification | None = None
    _earlier_scalings: list[Any] | None = None  # `scalings_of` its variables when it was declared

    def support(self, *, zero_tol: float | None = None) -> list[Any]:
        """Return the entries that are nonzero now, as given: variables, expressions or groups.

        A value is zero if it is within `zero_tol` of zero. The default is 1e-9, scaled down when
        all the values and the variable's bounds are below one. An expression is also zero when
        its terms cancel to rounding.
        """
        operands, _ = self._operands()
        if zero_tol is not None:
            zero_tol = nonnegative_number(zero_tol, f"{subject_of(self)}: zero_tol")
        require_values(operands.members, subject_of(self))
        flags = nonzero_flags(operands.members, operands.current_magnitudes(self), zero_tol)
        return list(itertools.compress(self._updated_specification().entries, flags))

    def _declare(self, arguments: dict[str, Any]) -> None:
        """Check the constructor's keywords, store them, and add the guard."""
        subject = subject_of(self)
        unknown = [keyword for keyword in arguments if keyword not in KEYWORDS]
        if unknown:
            raise TypeError(f"{subject}: unknown keyword {unknown[0]!r}. {USAGE}")
        if "vars" not in arguments:
            raise TypeError(f"{subject}: vars is missing. {USAGE}")
        if "kappa" not in arguments and "min_magnitude" not in arguments:
            raise TypeError(
                f"{subject}: kappa is missing, which only min_magnitude= makes optional. {USAGE}"
            )
        specification = Specification(arguments, subject)
        operands = specification.operands(subject)
        if not operands.has_unset_values():
            operands.current_numbers(self)
        # A block that is not on a model yet may later be added to the one that has its variables.
        roots = [self.model(), *(variable.model() for variable in operands.variables())]
        if all(isinstance(root, Model) for root in roots):
            check_variables(self, operands)
        self._declared, self._earlier_scalings = specification, scalings_of(operands)
        self.guard = Guard(self, operands)

    def _updated_specification(self) -> Specification:
        """Return the specification, after updating it and the guard to what `vars` holds now."""
        if self._declared is None:
            raise ValueError(
                f"{subject_of(self)} is empty: its rule skipped it, or its model is abstract. "
                "On an abstract model, use the instance that create_instance() returns."
            )
        guard = self._guard()
        if not guard.violation.args:  # it comes from pickle format 1
            guard.renew(Violation.of(self, self._declared.operands(subject_of(self))))
        if self._declared.is_outdated() and self._replacement() is None:
            grown = Specification(self._declared.arguments, subject_of(self))
            operands = grown.operands(subject_of(self)).after_rewrites(
                grown.members, self._declared.members, guard.violation.operands()
            )
            guard.renew(Violation.of(self, operands))
            self._declared = grown
        return self._declared

    def _operands(self) -> tuple[Operands, dict[tuple[int, int], float]]:
        """Return the current operands and their scale factors, by `Operands.without_factors`."""
        declared = self._updated_specification().members
        if self._has_outgrown_replacement():
            raise ValueError(self._refusal_message())
        return self._guard().violation.operands().without_factors(declared)

    def _shown_kappa(self) -> str:
        """Format kappa for display, with its current value if it is a Param or a variable."""
        specification = self._updated_specification()
        given = specification.arguments.get("kappa", len(specification.entries))
        if not is_variable(given):
            return _quantity_text(given)
        kappa = self._guard().violation.operands().kappa  # in its own units, even after scaling
        number = current_value(kappa)
        return describe(kappa) if number is None else f"{describe(kappa)}={number:.12g}"

    def _guard(self) -> Guard:
        """Return the Constraint that holds the entries."""
        # Found by type, since core.scale_model renames it.
        for constraint in vars(self).values():
            if isinstance(constraint, Guard):
                return constraint
        raise ValueError(
            f"{subject_of(self)} has lost the Constraint that holds its entries. Declare it again."
        )

    def _replacement(self) -> Replacement | None:
        """Return the block that a transformation has generated for this limit, or None."""
        blocks = self.component_map(Block).values()
        return next((block for block in blocks if isinstance(block, Replacement)), None)

    def _has_outgrown_replacement(self) -> bool:
        """Return whether the limit was transformed, and its entries have changed since."""
        is_outdated = self._declared is not None and self._declared.is_outdated()
        return is_outdated and self._replacement() is not None

    def _refusal_message(self) -> str:
        """Return the message that says why a solver or tool cannot take the limit as it is."""
        if self._has_outgrown_replacement():
            return (
                f"{subject_of(self)} has other entries than when '{self._replacement()}' was made. "
                "Reverse that transformation and apply it again, or apply it after discretising."
            )
        if (disjunct := enclosing_disjunct(self)) is not None:
            return (
                f"{subject_of(self)} is in Disjunct '{disjunct.name}', and cannot be relaxed as it "
                "is. Apply TransformationFactory('cc.bigm') before gdp.bigm or gdp.hull, or choose "
                "the Disjuncts with gdp.fix_disjuncts and solve with cc_salm."
            )
        return (
            f"{subject_of(self)} cannot be passed to this solver, writer or transformation as it "
            "is. Solve with SolverFactory('cc_salm'), or first apply "
            "TransformationFactory('cc.bigm') or 'cc.sos1' for a MIP solver, 'cc.relaxation' or "
            "'cc.tnlp' for an NLP solver, or deactivate it."
        )


@ModelComponentFactory.register("A limit on how many of some variables are nonzero.")
class CardinalityConstraint(Block):
    """At most `kappa` entries of `vars` are nonzero.

    For example::

        m.holdings = CardinalityConstraint(m.x, 5, min_magnitude=0.01)
        pyo.SolverFactory("cc_salm").solve(m)
        m.holdings.support()  # the entries that are nonzero now

    Parameters
    ----------
    vars
        An indexed Var, a slice, a Reference, a DataFrame, or any iterable or mapping of entries.
        An entry is a variable, an expression, or a group of these, which counts once if any is
        nonzero.
    kappa
        A whole number or a Param; a mutable Param is read at each use, here and below. Or a Var
        or an expression, which may also appear in the objective. With `min_magnitude` it may be
        left out.
    min_magnitude
        A nonzero entry is at least this far from zero; of a group, its largest member is. A
        number, a sequence in the order of `vars`, or a mapping, Param or Series keyed like it.
        If it has units, it is converted to those of the entry.
    at_least
        At least this many entries are nonzero. Every entry needs a positive `min_magnitude`.
    rule
        ``CardinalityConstraint(*index_sets, rule=f)`` declares one limit per index. `f` returns
        ``(vars, kappa)``, a dict of the keywords above, or ``CardinalityConstraint.Skip``.
        Keywords given beside `rule` are its defaults.
    """

    # What help() and editors show. With `rule`, the positional arguments are index sets instead.
    __signature__ = inspect.signature(
        lambda vars=None, kappa=None, *, min_magnitude=None, at_least=None, rule=None: None
    )

    _ComponentDataClass = CardinalityConstraintData
    _constructed: bool
    _member_rule: Rule | None = None
    parent = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not CardinalityConstraint:
            return super().__new__(cls)
        if args and kwargs.get("rule") is not None:
            return super().__new__(IndexedCardinalityConstraint)
        return super().__new__(ScalarCardinalityConstraint)

    def __init__(self, *args: Any, rule: Any = None, **kwargs: Any) -> None:
        labels = {key: kwargs.pop(key) for key in ("name", "doc") if key in kwargs}
        if rule is None:
            positional = dict(zip(KEYWORDS[:2], args, strict=False))
            if len(args) > 2 or positional.keys() & kwargs.keys():
                raise TypeError(f"CardinalityConstraint got too many arguments. {USAGE}")
            args, kwargs = (), positional | kwargs
        elif not callable(rule):
            raise TypeError(f"The rule of a CardinalityConstraint must be a function. {USAGE}")
        # The ctype stays Block: solvers do not look inside any other, and would miss the guard.
        Block.__init__(self, *args, dense=False, **labels)
        self._member_rule = Rule(rule, kwargs)

    def __setstate__(self, state: list[Any]) -> None:
        super().__setstate__(state)
        if "_pending" in vars(self):  # pickle format 1
            function, defaults = self.__dict__.pop("_pending")
            if not self._constructed:
                # The defaults may be only partly unpickled, so they are not copied again.
                self._member_rule = Rule(function, {})
                self._member_rule.defaults = defaults

    def _update_parent_and_storage_key(self, *placement: Any) -> None:
        """Refuse to join a pyomo.kernel block, which calls this on an object with no `parent`."""
        raise TypeError(f"A CardinalityConstraint cannot go on a kernel block: {NO_KERNEL}")

    def construct(self, data: Any = None) -> None:
        """Declare every member. If one fails, remove the whole component from its block."""
        if self._constructed:
            return
        self._constructed = True
        try:
            for index_set in self._anonymous_sets or ():
                index_set.construct()
            self._declare_members(self.index_set())
        except BaseException:
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise
        factors = self.index_set().subsets(expand_all_set_operators=True)
        if not (self.is_indexed() and any(isinstance(s, ContinuousSet) for s in factors)):
            self._member_rule = None  # it is not needed again, and may not pickle

    def update_after_discretization(self) -> None:
        """Declare the members for the points that pyomo.dae has added."""
        self.__dict__.pop("_dae_missing_idx", None)
        if self._member_rule is None:
            raise ValueError(
                f"{subject_of(self)} cannot gain members, as its rule was lost in pickling. "
                "Discretise before pickling, or make the rule a function at the top of a module."
            )
        self._declare_members([index for index in self.index_set() if index not in self._data])

    def _declare_members(self, indices: Any) -> None:
        assert self._member_rule is not None
        for index in indices:
            arguments = self._member_rule.arguments(self, index)
            if arguments is None:
                self._data.pop(index, None)
                continue
            try:
                self._setitem_when_not_present(index)._declare(arguments)
            except BaseException:
                del self._data[index]
                raise

    def _getitem_when_not_present(self, index: Any) -> Any:
        raise KeyError(f"{subject_of(self)} has no member {index!r}: its rule skipped it.")

    def _pprint(self) -> tuple[Any, ...]:
        def row(index: Any, data: CardinalityConstraintData) -> list[Any]:
            specification = data._updated_specification()
            magnitudes = [_quantity_text(magnitude) for magnitude in specification.magnitudes]
            return [
                _abridged(specification.entries),
                _quantity_text(specification.arguments.get("at_least", 0)),
                data._shown_kappa(),
                magnitudes[0] if len(set(magnitudes)) == 1 else _abridged(magnitudes),
                data.active,
            ]

        def generated(ostream: Any, sort: Any, index: Any, data: CardinalityConstraintData) -> None:
            replacement = data._replacement()
            if replacement is not None:
                ostream.write(f"{data.local_name} is replaced by:\n")
                replacement.pprint(ostream=ostream, sort=sort)

        header = ("Entries", "AtLeast", "Kappa", "MinMagnitude", "Active")
        return super()._pprint()[0], self.items, header, (row, generated)

    def display(self, filename: str | None = None, ostream: Any = None, prefix: str = "") -> None:
        """Print the nonzero entries of each active member."""
        if filename is not None:
            with open(filename, "w") as file:
                return self.display(ostream=file, prefix=prefix)
        for data in self.values() if self._constructed else ():
            if not data.active:
                continue
            try:
                support = data.support()
                state = f"{len(support)} nonzero: {', '.join(map(describe, support))}"
            except ValueError:
                state = "no values"
            kappa = data._shown_kappa()
            (ostream or sys.stdout).write(f"{prefix}{data.name} : at most {kappa} : {state}\n")


class ScalarCardinalityConstraint(CardinalityConstraintData, CardinalityConstraint):
    """A cardinality constraint that was declared without index sets."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        CardinalityConstraint.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = CardinalityConstraint.display


class IndexedCardinalityConstraint(CardinalityConstraint):
    """A family of cardinality constraints, one for each index."""


def _quantity_text(quantity: Any) -> str:
    """Format a number, or a mutable Param as its name and value."""
    if is_unset(quantity):
        return str(quantity)
    return f"{quantity}={quantity()}" if is_mutable(quantity) else f"{as_operand(quantity):.12g}"


def _abridged(items: Any) -> str:
    """Join the names of the items, leaving out the middle of a long list."""
    if len(items) <= _SHOWN_IN_TABLES:
        return ", ".join(map(describe, items)) or "None"
    return f"{describe(items[0])}, {describe(items[1])}, ..., {describe(items[-1])} ({len(items)})"
