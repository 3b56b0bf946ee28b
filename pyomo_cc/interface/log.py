"""The log that tee=True shows."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_cc.interface.messages import counted, gap_text, why_not_convex
from pyomo_cc.numerics.process import raise_deferred_error
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.results.report import printable
from pyomo_cc.run.statistics import Observer
from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.translate.model import Translation

_SHOWN_PRECISION = 1e-9  # of the objectives in the log


class Log(Observer):
    """Writes the progress of a solve to the streams, and keeps the lines for the results."""

    def __init__(self, streams: Sequence[Any] = (), sign: float = 1.0) -> None:
        self._streams, self.sign = [stream for stream in streams if stream is not None], sign
        self._begun = time.perf_counter()
        self._header: str | None = None
        self._progress: tuple[int, float] | None = None
        self.lines: list[str] = []
        self._translation: Translation | None = None
        self._held: list[str] = []

    def opened(self, translation: Translation, presolved: PresolvedProblem, preset: str) -> None:
        """Write the sizes of the model. Later lines are held back until `routed` is called."""
        limits, left = translation.problem.limits, presolved.problem
        self.sign = translation.sign
        self.note(
            f"cc_salm, preset {preset}: {counted(len(translation.variables), 'variable')}, "
            f"{counted(len(translation.constraints), 'constraint')}, "
            f"{counted(len(limits), 'cardinality limit')}"
        )
        steps = ", ".join(dict.fromkeys(presolved.unscaled.steps))
        self.note(
            f"After presolve: {counted(left.size, 'variable')} ({left.counted.sum()} counted, "
            f"{len(left.discrete.integers)} integer), {counted(left.row_count, 'constraint')}"
            + f"; {steps}"
            * bool(steps)
        )
        self._translation = translation

    def routed(self, route: str, is_convex: bool | None, nonconvex: int = 0) -> None:
        """Write, once, whether the model is convex and how it will be solved."""
        translation, self._translation = self._translation, None
        if translation is None:
            return
        if is_convex:
            self._write("Convex: yes, apart from the limits and any discrete choices.")
        elif is_convex is not None:
            self._write(f"Convex: no, as {why_not_convex(translation, nonconvex)}")
        self._write(f"Route: {route}.")
        self.release()

    def release(self) -> None:
        """Write the lines that were held back, and hold back no more."""
        held, self._held, self._translation = self._held, [], None
        for line in held:
            self._write(line)

    def closed(self, statistics: Any) -> None:
        """Write the seconds and the effort of the stages."""
        self.release()
        stages = ", ".join(f"{name} {seconds:.2f}" for name, seconds in statistics.seconds.items())
        self.note(f"Seconds: {stages}.")
        counts = statistics.nodes, statistics.starts, statistics.subsolver_calls
        effort = ", ".join(map(counted, counts, ("node", "start", "subsolver call")))
        self.note(
            f"Effort: {effort}." + f" Found by: {statistics.found_by}." * bool(statistics.found_by)
        )

    def note(self, text: str) -> None:
        self._header = self._progress = None
        self._write(text)

    def iterate(self, iterate: Iterate, objective: float) -> None:
        chosen = np.sum(iterate.y < 0.5)  # y tends to one for a zero entry, and to zero otherwise
        self._row(
            f"{'SALM step':>9} {'objective':>16} {'violation':>11} {'KKT error':>10} "
            f"{'penalty':>9} {'entries chosen':>15}",
            f"{iterate.number:9d} {self.sign * objective:16.8e} {iterate.infeasibility:11.2e} "
            f"{iterate.residual:10.2e} {iterate.penalty:9.1e} {chosen:15d}",
        )

    def found(self, source: str, objective: float | None, best: float | None) -> None:
        cells = ("none" if v is None else f"{self.sign * v:.8e}" for v in (objective, best))
        self._row(
            f"{'point from':>24} {'objective':>16} {'best':>16}",
            "{:>24} {:>16} {:>16}".format(source, *cells),
        )

    def bounded(self, best: float, bound: float, nodes: int, waiting: int | None) -> None:
        if (nodes, best) == self._progress:
            return
        self._progress = nodes, best
        cells = (f"{self.sign * v + 0.0:.8e}" if np.isfinite(v) else "none" for v in (best, bound))
        is_closed = np.isfinite(best) and math.isclose(best, bound, rel_tol=_SHOWN_PRECISION)
        gap = gap_text(best, best if is_closed else bound) if np.isfinite(best) else "none"
        layout = "{:>9} {:>8} {:>16} {:>16} {:>10}"
        self._row(
            layout.format("nodes", "open", "incumbent", "bound", "gap"),
            layout.format(nodes, "" if waiting is None else waiting, *cells, gap),
        )

    def _row(self, header: str, row: str) -> None:
        if header != self._header:
            self._header = header
            self._write(f"{header} {'seconds':>8}")
        self._write(f"{row} {time.perf_counter() - self._begun:8.2f}")

    def _write(self, line: str) -> None:
        if self._translation:
            self._held.append(line)
            return
        self.lines.append(printable(line))
        for stream in self._streams.copy():
            encoding = getattr(stream, "encoding", None) or "utf-8"
            text = self.lines[-1].encode(encoding, "backslashreplace").decode(encoding)
            try:
                stream.write(text + "\n")
                stream.flush()
            except (OSError, ValueError):  # it is closed, which must not cost the answer
                raise_deferred_error()
                self._streams.remove(stream)
