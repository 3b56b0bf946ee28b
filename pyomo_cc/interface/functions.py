"""The public functions `find_conflict` and `solve_path`, which check their arguments here."""

import time
from collections.abc import Iterable
from typing import Any

from pyomo.contrib.solver.common.config import TextIO_or_Logger

from pyomo_cc.interface.options import as_dict, read_options
from pyomo_cc.modeling.quantities import whole_number
from pyomo_cc.results.conflict import Conflict
from pyomo_cc.results.paths import Path


def find_conflict(model: Any, **options: Any) -> Conflict | None:
    """Return a minimal set of constraints and limits that cannot hold together, or None.

    Bounds and domains are always in force, and the model is left as it was. The result has the
    lists `constraints` and `limits`, and `is_minimal`, which is True or, if that is undecided,
    None. Print it for an explanation. The options are those of cc_salm, and ``tee``. At
    ``time_limit`` the set is still infeasible, but may not be minimal.

    Raises `RuntimeError` if there is neither a feasible point nor a proof that there is none.
    """
    streams = TextIO_or_Logger(options.pop("tee", False))
    checked = read_options({**as_dict(options.pop("options", None)), **options})
    # Imported here, so that `import pyomo_cc` stays light.
    from pyomo_cc.interface.conflict_search import explain

    return explain(model, checked, streams, time.time())


def solve_path(model: Any, constraint: Any, kappas: Iterable[Any], **options: Any) -> Path:
    """Solve the model once for each kappa of the constraint, and leave it as it was.

    The options are those of cc_salm, and ``tee``. ``time_limit`` covers the whole path.

    The result is a sequence, with `to_frame()` and `plot()`. Each item has `kappa`, `objective`,
    `bound`, `is_proven`, `support`, `stationarity`, `report`, `termination_condition`, `message`
    and `statistics`, and `load()` puts its point into the model.
    """
    streams = TextIO_or_Logger(options.pop("tee", False))
    checked = read_options({**as_dict(options.pop("options", None)), **options})
    if checked.settings.num_solutions > 1:
        raise ValueError("solve_path gives one point for each kappa. Leave out num_solutions.")
    name = getattr(constraint, "name", repr(constraint))
    if isinstance(kappas, str) or not isinstance(kappas, Iterable):
        raise TypeError(f"The kappas for '{name}' must be a collection, such as range(1, 11).")
    wanted = [whole_number(kappa, f"A kappa for '{name}'") for kappa in kappas]
    # Imported here, so that `import pyomo_cc` stays light.
    from pyomo_cc.interface.sweep import sweep

    items = sweep(model, constraint, sorted(set(wanted)), checked, streams, time.time())
    return Path(items[kappa] for kappa in wanted)
