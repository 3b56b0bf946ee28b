"""The public stationarity tests. Each imports SciPy and CasADi only when it is called."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo_cc.results.report import SequenceCheck, StationarityReport


def classify(
    model: Any,
    *,
    stationarity_tol: float = 1e-6,
    feasibility_tol: float = 1e-6,
    zero_tol: float | None = None,
) -> StationarityReport:
    """Return a report on the stationarity and local optimality of the point that the model holds.

    The model may have been transformed, and is not changed. Print the report for a table of what
    holds. A point that cc_salm tags CC-S is CC-M here unless the model holds the y of
    cc.relaxation; the two are the same finding.

    Parameters
    ----------
    stationarity_tol
        How much of each derivative of the Lagrangian may be left, relative to its terms.
    feasibility_tol
        Within this distance, relative to its terms, a constraint is met and is active.
    zero_tol
        An entry this close to zero is zero. The default is that of `support()`, widened to
        cover the small values that an interior-point solver returns in place of zero.
    """
    from pyomo_cc.interface.diagnostics.user_input import classify_current_point

    return classify_current_point(model, stationarity_tol, feasibility_tol, zero_tol)


def check_sequence(
    model: Any, sequence: Iterable[Any], *, tol: float = 1e-4, zero_tol: float | None = None
) -> SequenceCheck:
    """Return which of the conditions (a) to (e) of Definition 3.1 a sequence meets.

    The sequence should tend to the point that the model holds. It shows that this point is CC-AM
    if it meets (a) and (b), and CC-PAM if it meets all five.

    Each term has `x`, `multipliers` and `gamma`, as attributes or keys. These give numbers to
    variables, constraints and counted members, as a ComponentMap or a list of pairs; an indexed
    component takes a sequence or a dict. What is left out is zero, except that the multipliers
    of variable bounds are fitted. A quantity tends to zero if it ends below the relative `tol`,
    or if its trend extrapolates to zero.
    """
    from pyomo_cc.interface.diagnostics.user_input import check_given_sequence

    return check_given_sequence(model, sequence, tol, zero_tol)


def in_theta(
    model: Any,
    vector: Any,
    *,
    x: Any = None,
    alpha: float = 0.0,
    beta: float = 0.0,
    zero_tol: float | None = None,
) -> bool | None:
    """Return whether `vector` lies in Theta(x, alpha, beta), for the point x* that the model holds.

    `vector` and `x` give numbers to variables as in `check_sequence`, and `x` defaults to x*. The
    answer is None if the search over the multipliers is too long to finish.
    """
    from pyomo_cc.interface.diagnostics.user_input import check_theta

    return check_theta(model, vector, x, alpha, beta, zero_tol)
