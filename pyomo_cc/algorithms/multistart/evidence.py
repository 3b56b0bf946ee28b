"""What the starts so far say of the best point: whether more are likely to beat it."""

import numpy as np

from pyomo_cc.algorithms.multistart.starts import INDEPENDENT, Kind, Start
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.solution import Agreement
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING

# A start that ends this far from the best, as a share of that, disagrees in full.
_FAR = 1e-2


class Consensus:
    """On a model that is not convex, from the starts that owe nothing to each other."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._values: list[float] = []

    def record(self, start: Start, found: Candidate | None) -> None:
        """Before the incumbent hears of it."""
        best, switches = self._run.incumbent.best, self._run.switches
        has_stayed = found and best and start.point.support == found.support == best.support
        if start.kind in INDEPENDENT or (start.kind is Kind.GIVEN and not has_stayed):
            # With nothing switched on, prices often vanish, and any start may be caught there.
            is_caught = found and found.support <= switches.forced and len(switches) > 0
            self._values.append(found.objective if found and not is_caught else np.inf)

    def _distances(self) -> Vector:
        best = self._run.incumbent.best
        if best is None or best.is_unbounded:
            return np.ones(len(self._values))
        # Whether or not the objective's constant belongs to its size, the smaller is the safer.
        prepared = self._run.prepared
        far = prepared.fall(best.objective, _FAR * abs(prepared.objective(best.objective)))
        far = min(far, _FAR * abs(best.objective))
        excess = np.array(self._values) - best.objective - 10 * ROUNDING
        return np.sort(np.clip(excess / (far + ROUNDING), 0.0, 1.0))

    @property
    def dissent(self) -> float:
        """From zero to one. The start that came nearest cannot vouch for itself."""
        others = self._distances()[1:]
        return float(others.mean()) if len(others) else 1.0

    @property
    def agreement(self) -> Agreement:
        """To a tenth of what counts as far."""
        return Agreement(int((self._distances() <= 1 / 10).sum()), len(self._values))


def is_confirmed(found: list[Candidate | None], confirmations: int) -> bool:
    """On a convex model: all starts agree, or so many that more would hardly find anything new."""
    values = [c.objective for c in found if c and not c.is_unbounded]
    best = min(values, default=0.0)
    margin = 10 * (RESOLUTION * min(abs(best), 1.0) + ROUNDING)
    agreeing = sum(value <= best + margin for value in values)
    return agreeing >= min(len(found), confirmations + (len(found) - agreeing) // 2)
