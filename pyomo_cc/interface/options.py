"""The options of cc_salm: what each means, and how its value or its text is checked."""

import ast
import difflib
import inspect
import math
import os
import re
import shlex
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_cc.settings import Settings

Checker = Callable[[Any], Any]
_Class = TypeVar("_Class", bound=type)
_HELP_WIDTH = 72


def _number(accepts: Callable[[float], bool], wanted: str) -> Checker:
    def check(given: Any) -> float:
        try:
            number = math.nan if isinstance(given, bool | np.bool_) else float(given)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if math.isnan(number) or not accepts(number):
            raise ValueError(f"it must be {wanted}")
        return number

    return check


def _whole(least: int) -> Checker:
    number = _number(lambda n: n >= least and n.is_integer(), f"a whole number, {least} or more")
    return lambda given: given if type(given) is int and given >= least else int(number(given))


def _preset(given: Any) -> str:
    if not isinstance(given, str) or given not in ("default", "paper"):
        raise ValueError("it must be 'default' or 'paper'")
    return str(given)


def _mapping(given: Any) -> dict[str, Any]:
    if isinstance(given, str):
        given = _literal(given) if given.lstrip().startswith("{") else parse_text(given)
    if not isinstance(given, Mapping):
        raise ValueError("it must be a dict of Ipopt's options, such as {'max_iter': 100}")
    plain = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in given.items()
    }
    return {
        name: _literal(value) if isinstance(value, str) else value for name, value in plain.items()
    }


def _executor(given: Any) -> Any:
    if isinstance(given, type) or not hasattr(given, "submit"):
        raise ValueError("it must be a concurrent.futures.Executor, such as ProcessPoolExecutor()")
    return given.get_executor() if hasattr(given, "get_executor") else given  # a Dask Client


def _solver(given: Any) -> Any:
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    if isinstance(given, type) or not (isinstance(given, str) or hasattr(given, "solve")):
        raise ValueError("it must be the name of a Pyomo solver, or a solver object")
    return given


_positive = _number(lambda n: 0 < n < math.inf, "a positive number")
_above_one = _number(lambda n: 1 < n < math.inf, "a number above 1")
_fraction = _number(lambda n: 0 < n < 1, "a number between 0 and 1")
_finite = _number(math.isfinite, "a finite number")
_nonnegative = _number(lambda n: 0 <= n < math.inf, "a number, 0 or more")
_cap = _number(lambda n: n > 0, "a positive number")


class Option(NamedTuple):
    """An option's check and its explanation, which `help()`, the solver's config and the manual
    share.
    """

    check: Checker
    meaning: str
    unset: str = "none"  # what to show for a default that is not a value


GENERAL_OPTIONS = {
    "time_limit": Option(
        _number(lambda n: n >= 0, "a number of seconds, 0 or more"),
        "The seconds allowed for the whole call, including reading the model. It is overrun by at "
        "most one step of a subsolver. `pyo.SolverFactory` also accepts `timelimit`.",
    ),
    "rel_gap": Option(
        _nonnegative,
        "Continue until the relative gap is this small, or until `time_limit`. With neither gap "
        "set, the bound gets a modest effort. It has no effect on a model without a bound, or "
        "under the paper preset.",
    ),
    "abs_gap": Option(
        _nonnegative,
        "Like `rel_gap`, but in the objective's units. If both are set, either suffices.",
    ),
    "num_solutions": Option(
        _whole(1),
        "How many points with different supports to return, best first.",
    ),
    "starts": Option(
        _whole(1),
        "How many starting points the search tries, unless a proof comes first. By default it "
        "tries more while their results differ, up to a budget. The paper preset defaults to the "
        "model's own point.",
        "adaptive",
    ),
    "seed": Option(
        _whole(0),
        "Seeds the search. With no time limit, the same seed gives the same answer.",
    ),
    "preset": Option(
        _preset,
        '`"default"` combines SALM with a search over supports and branch and bound. `"paper"` '
        "runs only the paper's Algorithm 5.1, then solves again with the zeros fixed.",
    ),
    "nlp_solver": Option(
        _solver,
        "The solver for smooth subproblems: a Pyomo solver, its name, or the path of an "
        "executable.",
        "Ipopt in process",
    ),
    "nlp_options": Option(
        _mapping,
        "A dict of options for Ipopt or `nlp_solver`, which override ours.",
    ),
    "executor": Option(
        _executor,
        "A `concurrent.futures.Executor` for parallel starts and, if a gap is set, parallel "
        "branch and bound.",
    ),
    "memory_limit": Option(
        _cap,
        "The largest matrix to build, in GiB; a larger estimate raises `MemoryError`. Branch and "
        "bound keeps its open nodes within half of this. It does not limit the process.",
    ),
    "feasibility_tolerance": Option(
        _fraction,
        "The violation allowed in a returned point, relative to the size of the constraint's "
        "terms. SALM aims for it too.",
    ),
    "optimality_tolerance": Option(
        _fraction,
        "SALM's tolerance on the gradient of its Lagrangian.",
    ),
}

_ROWS_OF_MULTIPLIER = {
    "lambda": "the inequalities",
    "mu": "the equalities",
    "gamma": "`x * y == 0`",
    "delta": "`sum(y) >= n - kappa`",
    "eta": "`y <= 1`",
}
_SIGNED = ("mu", "gamma")  # the other multipliers stop at zero


def _multiplier_options() -> Iterator[tuple[str, Option]]:
    for symbol, rows in _ROWS_OF_MULTIPLIER.items():
        first, last = (_finite, _finite) if symbol in _SIGNED else (_nonnegative, _cap)
        yield f"{symbol}_0", Option(first, f"The initial multipliers of {rows}.")
        if symbol in _SIGNED:
            yield f"{symbol}_min", Option(_finite, f"The floor on the multipliers of {rows}.")
        yield f"{symbol}_max", Option(last, f"The cap on the multipliers of {rows}.")


SALM_OPTIONS = {
    "max_iterations": Option(_whole(1), "The most outer iterations of SALM."),
    "rho_0": Option(
        _positive,
        "The initial penalty, by default `0.1 / max(1, violation**2 / 2)`.",
        "from the starting point",
    ),
    "sigma": Option(_above_one, "The factor by which the penalty grows; above 1."),
    "tau": Option(
        _above_one, "The penalty grows unless the violation (18) shrinks by this factor; above 1."
    ),
    "epsilon_0": Option(_positive, "The tolerance of the first subproblem, in (14)."),
    "epsilon_ratio": Option(
        _fraction,
        "Multiplies the subproblem's tolerance at each iteration, down to `optimality_tolerance`.",
    ),
    **dict(_multiplier_options()),
}
OPTIONS = GENERAL_OPTIONS | SALM_OPTIONS
CHECKERS = {name: option.check for name, option in OPTIONS.items()}


def default_of(name: str) -> str:
    """Return the option's default value as the manual shows it."""
    default = getattr(Settings, name, None)
    if isinstance(default, str):
        return f'`"{default}"`'
    if default is None:
        return OPTIONS[name].unset
    mantissa, exponent = f"{default:e}".split("e")
    return f"{default:g}" if abs(int(exponent)) < 4 else f"{float(mantissa):g}e{int(exponent)}"


def with_options_explained(solver: _Class) -> _Class:
    """Add every option to the docstring of a solver class, and return the class."""
    lines = [inspect.cleandoc(solver.__doc__ or ""), "", "Parameters", "----------"]
    for name, option in OPTIONS.items():
        lines.append(f"{name} : default {default_of(name).replace('`', '')}")
        lines += (f"    {line}" for line in textwrap.wrap(option.meaning, _HELP_WIDTH))
    solver.__doc__ = "\n".join(lines)
    return solver


@dataclass(frozen=True)
class Options:
    """The checked options of one call: the settings of the algorithms, and what the call itself
    uses.
    """

    settings: Settings
    time_limit: float | None
    executor: Any
    nlp_solver: Any


def require_known(name: Any, also: Iterable[str] = ()) -> None:
    """Raise ValueError, with the nearest name, unless this is an option or is among ``also``."""
    known = [*CHECKERS, *also]
    if name not in known:
        nearest = difflib.get_close_matches(str(name).lower(), known, n=1)
        hint = f"Did you mean '{nearest[0]}'?" if nearest else f"It has {', '.join(CHECKERS)}."
        raise ValueError(
            f"cc_salm has no option {name!r}. {hint} Ipopt's own options go in nlp_options."
        )


def as_dict(options: Any) -> dict[str, Any]:
    """Return options as a new dict. They may be given as a mapping, as text or as None."""
    if options is None or isinstance(options, str):
        return parse_text(options or "")
    if not isinstance(options, Mapping):
        raise TypeError(
            f"The options of cc_salm must be a dict, such as {{'time_limit': 10}}, not {options!r}."
        )
    return dict(options)


def read_options(given: Mapping[str, Any]) -> Options:
    """Check each option's name and value, and return them all. None stands for the default."""
    checked = {}
    for name, value in given.items():
        require_known(name)
        try:
            if value is not None:
                checked[name] = CHECKERS[name](value)
        except ValueError as error:
            raise ValueError(f"The option {name} of cc_salm is {value!r}, but {error}.") from None
    settings = Settings(**{f.name: checked[f.name] for f in fields(Settings) if f.name in checked})
    for symbol in _ROWS_OF_MULTIPLIER:
        first, high = getattr(settings, f"{symbol}_0"), getattr(settings, f"{symbol}_max")
        low = getattr(settings, f"{symbol}_min", 0.0)
        if not (low <= first <= high and low < high):
            floor = f"{symbol}_min" if symbol in _SIGNED else "0"
            raise ValueError(
                f"The options of cc_salm must satisfy {floor} <= {symbol}_0 <= {symbol}_max and "
                f"{floor} < {symbol}_max, but these are {low:g}, {first:g} and {high:g}. "
                "Change one of them."
            )
    return Options(settings, *map(checked.get, ("time_limit", "executor", "nlp_solver")))


def parse_text(text: str) -> dict[str, Any]:
    """Return the options in text of the form ``name=value name=value``, as on a command line."""
    # A backslash is part of a Windows path, unless it escapes a space or a quotation mark.
    hidden = re.sub(r"""\\(?![\s"'])""", "\0", text)
    words = [word.replace("\0", "\\") for word in shlex.split(hidden)]
    if not all("=" in word for word in words):
        raise ValueError(f"options given as text must read 'name=value name=value', not {text!r}")
    return dict(word.split("=", 1) for word in words)


def _literal(text: str) -> Any:
    try:
        # The `\n` of a Windows path is no line break.
        return ast.literal_eval(re.sub(r"""\\\\|\\(?!["'])""", r"\\\\", text))
    except (SyntaxError, ValueError):
        return text
