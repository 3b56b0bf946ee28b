"""The work of find_conflict, in the model's own components and in sentences."""

from collections.abc import Sequence
from typing import Any

from pyomo_cc.interface.call import Call, OutOfTimeError
from pyomo_cc.interface.log import Log
from pyomo_cc.interface.messages import counted
from pyomo_cc.interface.options import Options
from pyomo_cc.results.conflict import Conflict
from pyomo_cc.solve.conflict import Conflicts

_NAMED = 20
_UNDECIDED = (
    "find_conflict found no feasible point of model '{}', and no proof that there is none. {}"
)
_NO_TIME = "Allow more time."
_NO_PROOF = (
    "A proof needs convex constraints that clash. Solve the model with more starts or other "
    "initial values; the message names the constraints that stay violated."
)


def explain(
    model: Any, options: Options, streams: Sequence[Any], started: float
) -> Conflict | None:
    """Search the model for a conflict, and return it in words, or None if the model is feasible."""
    try:
        call = Call(model, options, log := Log(streams), started)
    except OutOfTimeError:
        raise RuntimeError(_UNDECIDED.format(model.name, _NO_TIME)) from None
    log.release()
    translation, resources = call.translation, call.resources
    sizes = len(translation.constraints), len(translation.sets)
    search = Conflicts(call.presolved, *sizes, call.settings, resources)
    limits = [declaration.component for declaration in translation.declarations]
    components = [*translation.constraints, *translation.sets, *limits]
    with call.running():
        verdict, members = search.proven()
        if verdict.is_feasible:
            return None
        if verdict.is_feasible is None:
            remedy = _NO_TIME if resources.clock.expired() else _NO_PROOF
            raise RuntimeError(_UNDECIDED.format(model.name, remedy))
        members = search.grown(members)
        log.note(f"Proven infeasible, with {counted(len(members), 'candidate')} for the conflict.")
        members, doubtful = search.reduced(members)
        own_limits = [member for member in members if member >= search.first_limit]
        kappas = [
            _on_kappa(search, members, member - search.first_limit, components[member].name, call)
            for member in own_limits
        ]
    constraints = [components[member] for member in members if member < search.first_limit]
    limits = [components[member] for member in own_limits]
    sentences = _on_members(constraints, limits, [components[member] for member in doubtful])
    log.note(text := " ".join(filter(None, [*sentences, *kappas])))
    return Conflict(constraints, limits, None if doubtful else True, search.solves, text)


def _on_members(constraints: list[Any], limits: list[Any], doubtful: list[Any]) -> list[str]:
    """Return the sentences that name the conflict, and say whether it is minimal."""
    if not (count := len(constraints) + len(limits)):
        return ["The bounds and the domain of some variable leave it no value."]
    kinds = ((constraints, "constraint"), (limits, "limit"))
    subject = " and the ".join(f"{noun}{'s' * (len(c) > 1)} {_names(c)}" for c, noun in kinds if c)
    claim = f"The {subject} cannot hold{' together' * (count > 1)} within the variables' bounds."
    if doubtful:
        return [
            claim,
            f"The set may not be minimal, as the need for {_names(doubtful)} is undecided.",
        ]
    return [claim, "Without any one of them, the others can." * (count > 1)]


def _names(components: list[Any]) -> str:
    names = [f"'{component.name}'" for component in components[:_NAMED]]
    if len(components) > _NAMED:
        names.append(f"{len(components) - _NAMED} more")
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _on_kappa(search: Conflicts, members: list[int], position: int, name: str, call: Call) -> str:
    """Return a sentence on the least kappa of this limit with which the conflict would vanish."""
    if (limit := call.presolved.original.limits[position]).count is not None:
        return ""
    least, is_certain = search.least_kappa(members, position, limit.kappa)
    if least is None:
        return f"No larger kappa of '{name}' would do." * is_certain
    text = f"The least kappa of '{name}' {'that would' if is_certain else 'found to'} do is {least}"
    if members == search.all:
        return f"{text}."
    whole, is_certain = search.least_kappa(search.all, position, least - 1)
    if whole is None:
        return f"{text}{', but the model then has another conflict' * is_certain}."
    return f"{text}{f', and the whole model can hold with {whole}' * (whole > least)}."
