"""How many starts go out at a time, with what budget, and when there have been enough.

What a start knows of the earlier ones is fixed by its number, and not by the number of workers.
"""

from pyomo_cc.algorithms.domain.switches import Support
from pyomo_cc.algorithms.multistart.effort import Effort
from pyomo_cc.algorithms.multistart.evidence import Consensus, is_confirmed
from pyomo_cc.algorithms.multistart.planning import Planner
from pyomo_cc.algorithms.multistart.starts import Outcome, Start
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.solution import Agreement
from pyomo_cc.algorithms.supports.candidate import Candidate

# If their number is given, so many starts go out at once, and two for each that returns.
_FIRST_IN_FLIGHT = 16
_MOST_STARTS = 48
# On a convex model, more starts would hardly find anything new once so many agree.
_CONFIRMATIONS = 6
# On any other, the first starts only descend, one at a time, until so many count as evidence.
_WITNESSES = 3


class Pace:
    """As many as the user asks for."""

    def __init__(self, run: Run, planner: Planner, effort: Effort, target: float) -> None:
        self._run, self._planner, self._effort, self._target = run, planner, effort, target
        self._evidence, self._work = Consensus(run), 0.0
        self.found: list[Candidate | None] = []
        self._searched: set[Support] = set()

    @property
    def agreement(self) -> Agreement:
        return self._evidence.agreement

    def allowed(self) -> int:
        """How many starts may have gone out by now. The search ends when all those are back."""
        return min(_FIRST_IN_FLIGHT + 2 * len(self.found), self._run.settings.starts or 0)

    def start(self, number: int) -> Start:
        budget = self._total() / (self._effort.rounds * self._effort.round_size)
        seed = self._run.settings.seed, number
        plan, searched = self._planner.plan(), frozenset(self._searched)
        return Start(seed, *plan, self._effort.patience, budget, self._target, (), searched)

    def record(self, start: Start, outcome: Outcome | None) -> None:
        """Before the incumbent hears of it. There is no outcome if the clock cut it off."""
        self.found.append(outcome.attempt.candidate if outcome else None)
        if outcome:
            self._work += outcome.work
            if start.patience and (found := self.found[-1]):
                self._searched.add(found.support)
            self._planner.record(start.kind, self.found[-1])
            self._evidence.record(start, self.found[-1])

    def _total(self) -> float:
        return self._effort.total + self._effort.on_dissent

    def _with_its_round(self, first: int = 0) -> int:
        done, size = len(self.found), self._effort.round_size
        return min(done + size - (done - first) % size, _MOST_STARTS)


class UntilConfirmed(Pace):
    """Rounds, until they agree or the work is spent."""

    _before: Candidate | None = None

    def allowed(self) -> int:
        done, best = len(self.found), self._run.incumbent.best
        if not done:
            return 1  # the others need not search again around the point at which it ends
        if done % self._effort.round_size == 0:
            # A round that found something earns the search a longer run.
            is_spent = self._work > self._total() * (1 if best is self._before else 2)
            if done and (is_spent or is_confirmed(self.found, _CONFIRMATIONS)):
                return done
            self._before = best
        return self._with_its_round()


class OnEvidence(Pace):
    """Short starts, and then rounds for as long as their dissent has earned work."""

    _scouts = 0

    def allowed(self) -> int:
        done = len(self.found)
        if self._is_scouting():
            self._scouts = done + 1
            return self._scouts
        is_spent = self._work > self._total() * (1 if self._run.incumbent.best else 2)
        agreeing, starts = self.agreement
        is_spent |= agreeing >= _CONFIRMATIONS + (starts - agreeing) // 2
        return done if is_spent else self._with_its_round(self._scouts)

    def start(self, number: int) -> Start:
        if not self._is_scouting():
            return super().start(number)
        kind, point = self._planner.plan(independent=True)
        optima = tuple((known.support, known.objective) for known in self.found if known)
        seed, budget = (self._run.settings.seed, number), self._effort.per_scout
        return Start(seed, kind, point, 0, budget, self._target, optima)

    def _is_scouting(self) -> bool:
        is_unheard = self._planner.has_given or not self._planner.has_drawn
        return is_unheard or self.agreement.starts < _WITNESSES

    def _total(self) -> float:
        return self._effort.total + self._effort.on_dissent * self._evidence.dissent


def pace_of(run: Run, planner: Planner, effort: Effort, target: float, *, is_convex: bool) -> Pace:
    adaptive = UntilConfirmed if is_convex else OnEvidence
    return (Pace if run.settings.starts else adaptive)(run, planner, effort, target)
