"""How near a bound must come to the best point."""

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.numerics.tolerances import HUGE

# The gap asked for must survive the last polish of the point.
_MARGIN = 0.999


class Gap:
    """Follows the incumbent. All values are those of the scaled problem."""

    def __init__(self, run: Run, *, to_the_last: bool = False) -> None:
        """``to_the_last`` makes it follow the end of the list, if several points are wanted."""
        self._run, self._to_the_last = run, to_the_last

    @property
    def _followed(self) -> Candidate | None:
        return self._run.incumbent.last if self._to_the_last else self._run.incumbent.best

    @property
    def objective(self) -> float:
        followed = self._followed
        return np.inf if followed is None else followed.objective

    @property
    def resolution(self) -> float:
        return self._run.incumbent.margins(self._followed or self._run.incumbent.best).resolution

    @property
    def wanted(self) -> float:
        return self.wanted_at(self._followed or self._run.incumbent.best)

    @property
    def cutoff(self) -> float:
        return self.objective - self.wanted

    @property
    def ceiling(self) -> float:
        """A bound above this is refuted by the point."""
        return self.objective + self.resolution + self._run.incumbent.margins(self._followed).gained

    def wanted_at(self, candidate: Candidate | None) -> float:
        """Return the gap at which to stop: half the resolution, unless the user allows more."""
        if candidate is None or candidate.is_unbounded:
            return 0.0
        prepared, settings = self._run.prepared, self._run.settings
        least = self._run.incumbent.margins(candidate).resolution / 2
        if not (settings.rel_gap or settings.abs_gap):
            return least
        size = abs(prepared.objective(candidate.objective))
        asked = max((settings.rel_gap or 0.0) * size, settings.abs_gap or 0.0)
        return max(least, _MARGIN * min(prepared.fall(candidate.objective, asked), HUGE))
