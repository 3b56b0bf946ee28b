"""find_conflict."""

import time
from typing import Any

from pyomo.contrib.solver.common.config import TextIO_or_Logger

from pyomo_cc.interface.conflict.result import Conflict
from pyomo_cc.interface.solver.options import as_dict, read_options


def find_conflict(model: Any, **options: Any) -> Conflict | None:
    """A minimal set of constraints and limits that cannot hold together, or None if all can.

    Bounds and domains are always in force, and the model is left as it was. The result has the
    lists `constraints` and `limits`, and `is_minimal`, which is True or, if that is undecided,
    None. Print it for an explanation. The options are those of cc_salm, and ``tee``. At
    ``time_limit`` the set is still infeasible, but may not be minimal.

    Raises `RuntimeError` if there is neither a feasible point nor a proof that there is none.
    """
    streams = TextIO_or_Logger(options.pop("tee", False))
    checked = read_options({**as_dict(options.pop("options", None)), **options})
    # Imported here, so that `import pyomo_cc` stays light.
    from pyomo_cc.interface.conflict.explain import explain

    return explain(model, checked, streams, time.time())
