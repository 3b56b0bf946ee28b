"""What all the transformations share: targets, all-or-nothing application, and reversal."""

from typing import Any, ClassVar

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.transformation import ReverseTransformationToken, Transformation
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.core.util import target_list

from pyomo_cc.modeling.component import Replacement
from pyomo_cc.modeling.declaration import Declaration, active_limits, read_declaration
from pyomo_cc.modeling.entries import NO_KERNEL, subject_of
from pyomo_cc.modeling.placement import blocks_up_from, is_within, relaxed_disjunct
from pyomo_cc.modeling.quantities import is_mutable
from pyomo_cc.modeling.transformations.members import CountedMember, without_kink


class CardinalityTransformation(Transformation):
    """The base class that adds a `Replacement` to each targeted limit and deactivates its guard.

    A subclass sets `block_name` and implements `_replace`.
    """

    block_name: ClassVar[str]  # the transformation is "cc.<block_name>"
    option_names: ClassVar[tuple[str, ...]] = ()
    enters_disjuncts: ClassVar[bool] = True

    def _replace(
        self, model: BlockData, declarations: list[Declaration], options: dict[str, Any]
    ) -> list[Replacement]:
        """Return a new, unattached block for each declaration.

        If this raises an error, it must leave the model as it was.
        """
        raise NotImplementedError

    def _release(self, model: BlockData, removed: list[Replacement]) -> None:
        """Undo what `_replace` did to the model outside the `removed` blocks."""

    def _apply_to(
        self, model: BlockData, targets: Any = None, reverse: Any = None, **options: Any
    ) -> ReverseTransformationToken | None:
        """Transform all the targeted limits or none, and return the token that reverses this."""
        name = f"cc.{self.block_name}"
        for option in options:
            if option not in self.option_names:
                known = ", ".join(("targets", "reverse", *self.option_names))
                raise TypeError(f"{name} has no option {option!r}. Its options are: {known}.")
        blocks = _target_blocks(model, targets, name)
        if reverse is not None:
            self._reverse(model, blocks, reverse, name)
            return None

        found = (active_limits(block, in_disjuncts=self.enters_disjuncts) for block in blocks)
        limits = list({id(limit): limit for some in found for limit in some}.values())
        pending = [limit for limit in limits if limit._replacement() is None]
        if limits and not pending:
            raise ValueError(
                f"{name} has nothing to transform: {subject_of(limits[0])} is already replaced by "
                f"'{limits[0]._replacement()}'. Undo that first, with reverse= and the token that "
                "apply_to returned."
            )
        for limit in pending:
            if not is_within(limit, model):
                raise ValueError(
                    f"{name}: '{model.name}' only refers to {subject_of(limit)}, and would not "
                    "hold what replaces it. Transform its own model before making the References."
                )
        replacements = self._replace(model, [read_declaration(c) for c in pending], options)
        for limit, replacement in zip(pending, replacements, strict=True):
            limit.add_component(self.block_name, replacement)
            limit._guard().deactivate()
        return ReverseTransformationToken(type(self), model, pending, {"blocks": replacements})

    def _reverse(self, model: BlockData, blocks: list[BlockData], token: Any, name: str) -> None:
        """Remove the token's replacements that lie within `blocks`, and reactivate their guards."""
        if not isinstance(token, ReverseTransformationToken):
            raise TypeError(f"{name}: reverse= takes the token that apply_to returned: {token!r}.")
        token.check_token_valid(type(self), model, None)
        made = token.reverse_dict["blocks"]
        targeted = {id(block) for block in blocks}
        removed = [
            replacement
            for replacement in made
            if replacement.parent_block() is not None
            and (
                id(model) in targeted
                or not targeted.isdisjoint(map(id, blocks_up_from(replacement)))
            )
        ]
        if made and not removed:
            raise ValueError(
                f"{name} has nothing to reverse: the token was used already, or it comes from a "
                "call that did not transform these targets."
            )
        for replacement in removed:
            if (disjunct := relaxed_disjunct(replacement)) is not None:
                raise ValueError(
                    f"{name} cannot be reversed for {subject_of(replacement.parent_block())}, as "
                    f"Disjunct '{disjunct.name}' has been transformed since. Keep the original "
                    "model by transforming with create_using."
                )
        for replacement in removed:
            limit = replacement.parent_block()
            limit.del_component(replacement)
            limit._guard().activate()
        self._release(model, removed)


def symbolic_magnitudes(declaration: Declaration) -> dict[int, Any]:
    """Return the minimum magnitudes that are positive or mutable, by the position of the entry.

    A mutable one is returned as its Param or expression, so that constraints follow its changes.
    """
    operands, _ = declaration.component._operands()
    return {
        i: size if is_mutable(size) else number
        for i, (size, number) in enumerate(
            zip(operands.magnitudes, declaration.magnitudes, strict=True)
        )
        if is_mutable(size) or number > 0
    }


def symbolic_counts(declaration: Declaration) -> tuple[Any, Any]:
    """Return kappa and at_least, with their variables and mutable Params left in place.

    The second result is None if the limit has no at_least.
    """
    (kappa, at_least, members, _), _ = declaration.component._operands()
    has_minimum = is_mutable(at_least) or declaration.at_least > 0
    # Solvers take a huge right-hand side for infinity, or refuse it.
    most = kappa if is_mutable(kappa) else min(kappa, len(members))
    return most, at_least if has_minimum else None


def indexed_members(declaration: Declaration) -> dict[tuple[int, int], Any]:
    """Return every member, keyed by (position of its entry, position within that entry)."""
    return {
        (i, j): member
        for i, group in enumerate(declaration.members)
        for j, member in enumerate(group)
    }


def counted_members(declaration: Declaration) -> dict[tuple[int, int], CountedMember]:
    """Return every member, keyed as by `indexed_members` and rewritten by `without_kink`."""
    return {key: without_kink(member) for key, member in indexed_members(declaration).items()}


def _target_blocks(model: BlockData, targets: Any, name: str) -> list[BlockData]:
    """Check the `targets` option of the transformation `name`, and return its blocks."""
    if isinstance(model, ICategorizedObject):
        raise TypeError(f"{name}: {NO_KERNEL}")
    if not model.parent_component().is_constructed():
        raise ValueError(f"{name} needs a concrete model. Call create_instance() first.")
    blocks = []
    for target in [model] if targets is None else target_list(targets):
        if not isinstance(target, Block | BlockData):
            raise TypeError(
                f"{name}: target '{target}' is neither a CardinalityConstraint nor a block."
            )
        for block in target.values() if target.is_indexed() else [target]:
            if not is_within(block, model):
                raise ValueError(
                    f"{name}: target '{block}' is not on the model being transformed. Pass that "
                    "model's own component."
                )
            blocks.append(block)
    return blocks
