"""Tries nlp_options on the Ipopt that runs in this process, before a solve depends on them."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from pyomo_cc.numerics.native import CASADI_LOCK, load_ipopt
from pyomo_cc.numerics.process import captured_output
from pyomo_cc.subsolvers.ipopt import BUNDLED_OPTIONS


def check_nlp_options(options: Mapping[str, Any]) -> None:
    if not options or _refusal(options) is None:
        return
    # One option may be what makes another valid, so they are tried alone only to find the culprit.
    alone = ({name: value} for name, value in options.items())
    refused = next((single for single in alone if _refusal(single) is not None), options)
    spelt = ", ".join(f"{name}={value!r}" for name, value in refused.items())
    raise ValueError(
        f"nlp_options: Ipopt does not accept {spelt}. Check the name and the value against "
        f"Ipopt's list of options.\n{_refusal(refused)}".strip()
    )


def _refusal(options: Mapping[str, Any]) -> str | None:
    """What Ipopt prints as it refuses. Only a solve shows that a linear solver is missing."""
    load_ipopt()
    x = ca.SX.sym("x")
    settings = {"ipopt": {**BUNDLED_OPTIONS, **options}, "print_time": False}
    with CASADI_LOCK, captured_output() as printed:
        try:
            solver = ca.nlpsol("check", "ipopt", {"x": x, "f": x * x}, settings)
            solver(x0=1.0)
        except (RuntimeError, NotImplementedError):
            return printed.getvalue()
        if solver.stats()["return_status"] == "Invalid_Option":
            return "It may need a library that is not installed."
    return None
