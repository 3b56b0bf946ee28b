"""The options of cc_salm: one checker each, which also reads a value given as text."""

import ast
import difflib
import math
import os
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pyomo_cc.algorithms.settings import Settings

Checker = Callable[[Any], Any]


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
    return given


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

CHECKERS: dict[str, Checker] = {
    "preset": _preset,
    "time_limit": _number(lambda n: n >= 0, "a number of seconds, 0 or more"),
    "starts": _whole(1),
    "seed": _whole(0),
    **dict.fromkeys(("rel_gap", "abs_gap"), _nonnegative),
    "nlp_solver": _solver,
    "nlp_options": _mapping,
    "executor": _executor,
    "memory_limit": _cap,
    "max_iterations": _whole(1),
    **dict.fromkeys(("feasibility_tolerance", "optimality_tolerance", "epsilon_ratio"), _fraction),
    **dict.fromkeys(("rho_0", "epsilon_0"), _positive),
    **dict.fromkeys(("sigma", "tau"), _above_one),
    **dict.fromkeys(("lambda_0", "delta_0", "eta_0"), _nonnegative),
    **dict.fromkeys(("lambda_max", "delta_max", "eta_max"), _cap),
    **dict.fromkeys(("mu_0", "mu_min", "mu_max", "gamma_0", "gamma_min", "gamma_max"), _finite),
}


@dataclass(frozen=True)
class Options:
    settings: Settings
    time_limit: float | None
    executor: Any
    nlp_solver: Any


def require_known(name: Any, also: Iterable[str] = ()) -> None:
    known = [*CHECKERS, *also]
    if name not in known:
        nearest = difflib.get_close_matches(str(name).lower(), known, n=1)
        hint = f"Did you mean '{nearest[0]}'?" if nearest else f"It has {', '.join(CHECKERS)}."
        raise ValueError(
            f"cc_salm has no option {name!r}. {hint} Ipopt's own options go in nlp_options."
        )


def as_dict(options: Any) -> dict[str, Any]:
    """A collection of options, which may be text or missing."""
    if options is None or isinstance(options, str):
        return parse_text(options or "")
    if not isinstance(options, Mapping):
        raise TypeError(
            f"The options of cc_salm must be a dict, such as {{'time_limit': 10}}, not {options!r}."
        )
    return dict(options)


def read_options(given: Mapping[str, Any]) -> Options:
    """None stands for an option's default."""
    checked = {}
    for name, value in given.items():
        require_known(name)
        try:
            if value is not None:
                checked[name] = CHECKERS[name](value)
        except ValueError as error:
            raise ValueError(f"The option {name} of cc_salm is {value!r}, but {error}.") from None
    settings = Settings(**{f.name: checked[f.name] for f in fields(Settings) if f.name in checked})
    for symbol in ("lambda", "mu", "gamma", "delta", "eta"):
        first, high = getattr(settings, f"{symbol}_0"), getattr(settings, f"{symbol}_max")
        low = getattr(settings, f"{symbol}_min", 0.0)
        if not (low <= first <= high and low < high):
            floor = f"{symbol}_min" if symbol in ("mu", "gamma") else "0"
            raise ValueError(
                f"The options of cc_salm must satisfy {floor} <= {symbol}_0 <= {symbol}_max and "
                f"{floor} < {symbol}_max, but these are {low:g}, {first:g} and {high:g}. "
                "Change one of them."
            )
    return Options(settings, *map(checked.get, ("time_limit", "executor", "nlp_solver")))


def parse_text(text: str) -> dict[str, Any]:
    """``name=value name=value``, as on a command line."""
    words = shlex.split(text)
    if not all("=" in word for word in words):
        raise ValueError(f"options given as text must read 'name=value name=value', not {text!r}")
    return dict(word.split("=", 1) for word in words)


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return text
