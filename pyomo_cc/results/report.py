"""The results of the stationarity tests, and their forms as text, HTML and plain data."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap

_WIDTH = 96
_SHOWN_FAILURES = 10
_ANSWERS = {True: "yes", False: "no", None: "unknown"}
_MEANINGS = {
    "CC-S": "KKT point of the relaxation in (x, y)",
    "CC-M": "KKT point with the zeros held at zero",
    "CC-PAM": "limit of near-KKT points, signs matching",
    "CC-AM": "limit of near-KKT points",
}
_SAME_FINDING = (
    "CC-S from cc_salm and CC-M from classify are the same finding: CC-S only adds the "
    "relaxation's y, which the solver has and a plain model lacks."
)


@dataclass(frozen=True, eq=False)
class SequenceTerm:
    """One term of a sequence, in the form that `check_sequence` takes."""

    x: ComponentMap
    multipliers: ComponentMap
    gamma: ComponentMap


@dataclass(frozen=True, eq=False, repr=False)
class StationarityReport:
    """What is known about one point. A verdict of None is neither shown nor refuted.

    Multipliers belong to the objective as minimised. They are positive at an upper bound and
    negative at a lower one; where CC-M fails, they are those that come closest.

    Attributes
    ----------
    tag
        The strongest class shown, or "not stationary", "undetermined" or "infeasible". The
        solver's "CC-S" and the "CC-M" of `classify` at the same point are the same finding.
    verdicts
        "CC-S", "CC-M", "CC-PAM" and "CC-AM" to True, False or None.
    local_minimizer
        Whether no nearby feasible point has a better objective.
    residuals
        The relative error in the gradient of the Lagrangian, for each class that was measured.
    multipliers, bound_multipliers, gamma
        By constraint, by variable on a bound or magnitude, and by member of a zero entry.
    large_multipliers
        Whether CC-M holds only by multipliers that dwarf the objective's gradient.
    z
        By cardinality constraint, the y of Proposition 2.2: one for each zero entry.
    constraint_qualification, pam_regular
        The name of a qualification that holds, and whether the point is CC-PAM-regular.
    witness
        The sequence that shows CC-PAM or CC-AM where CC-M fails.
    better_point
        Values of the variables that are feasible and better, if some were found.
    violations
        The name and amount of the worst violations of an infeasible point.
    notes
        What all this does and does not imply.
    """

    tag: str
    verdicts: dict[str, bool | None]
    local_minimizer: bool | None
    residuals: dict[str, float] = field(default_factory=dict)
    multipliers: ComponentMap = field(default_factory=ComponentMap)
    bound_multipliers: ComponentMap = field(default_factory=ComponentMap)
    gamma: ComponentMap = field(default_factory=ComponentMap)
    large_multipliers: bool = False
    z: ComponentMap = field(default_factory=ComponentMap)
    constraint_qualification: str | None = None
    pam_regular: bool | None = None
    witness: tuple[SequenceTerm, ...] = ()
    better_point: ComponentMap | None = None
    violations: tuple[tuple[str, float], ...] = ()
    notes: tuple[str, ...] = ()
    _model: Any = None  # components lose their names when their model is collected

    def to_dict(self) -> dict[str, Any]:
        """Return every field as plain data that JSON accepts, with components given by name."""
        return _plain({name: item for name, item in vars(self).items() if name != "_model"})

    def __repr__(self) -> str:
        return f"StationarityReport(tag={self.tag!r}, local_minimizer={self.local_minimizer})"

    def __str__(self) -> str:
        lines = [f"Stationarity: {self.tag}", *_aligned(self._table())]
        for note in self._sentences():
            lines += textwrap.wrap(printable(note), _WIDTH, subsequent_indent="  ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        header, *body = self._table()
        rows = "".join(_html_row(row, "td") for row in body)
        notes = "".join(f"<p>{_html_text(note)}</p>" for note in self._sentences())
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>Stationarity: {_html_text(self.tag)}</b></p>"
            f"<table>{_html_row(header, 'th')}{rows}</table>{notes}</div>"
        )

    def _sentences(self) -> tuple[str, ...]:
        """Return the notes, after an explanation of CC-S and CC-M if both may apply."""
        has_two_tags = self.verdicts.get("CC-M") and self.verdicts.get("CC-S") is not False
        return (_SAME_FINDING, *self.notes) if has_two_tags else self.notes

    def _table(self) -> list[tuple[str, ...]]:
        """Return the table of verdicts, or of violations if there are any, with its header."""
        if self.violations:
            return [("Violated", "By"), *((name, f"{by:.3g}") for name, by in self.violations)]
        table: list[tuple[str, ...]] = [("Condition", "Holds", "Residual", "Meaning")]
        for name, verdict in self.verdicts.items():
            residual = f"{self.residuals[name]:.1e}" if name in self.residuals else ""
            table.append((name, _ANSWERS[verdict], residual, _MEANINGS[name]))
        meaning = "no feasible point nearby is better"
        table.append(("Local minimizer", _ANSWERS[self.local_minimizer], "", meaning))
        qualification = self.constraint_qualification
        meaning = f"constraint qualification: {qualification or 'none found'}"
        table.append(("CC-PAM-regular", _ANSWERS[self.pam_regular], "", meaning))
        return table


@dataclass(frozen=True)
class SequenceFailure:
    """A condition of Definition 3.1 that a sequence fails, and the component at fault."""

    condition: str
    """One of "a" to "e"."""
    index: int
    """The index of the term from which it fails. For (a), which is a limit, this is the last."""
    name: str
    reason: str


@dataclass(frozen=True, repr=False)
class SequenceCheck:
    """The result of `check_sequence`: the conditions that fail, and how the terms converge.

    For each term, `distances` holds its relative distance from the point, and `residuals` its
    relative error in the gradient of the Lagrangian.
    """

    failures: tuple[SequenceFailure, ...]
    distances: tuple[float, ...]
    residuals: tuple[float, ...]

    @property
    def conditions(self) -> dict[str, bool]:
        """Whether each of "a" to "e" holds."""
        failed = {failure.condition for failure in self.failures}
        return {condition: condition not in failed for condition in "abcde"}

    @property
    def is_am(self) -> bool:
        """Whether this is a CC-AM sequence, for which (a) and (b) hold."""
        return self.conditions["a"] and self.conditions["b"]

    @property
    def is_pam(self) -> bool:
        """Whether this is a CC-PAM sequence, for which all five hold."""
        return not self.failures

    def __repr__(self) -> str:
        return f"SequenceCheck(is_am={self.is_am}, is_pam={self.is_pam})"

    def __str__(self) -> str:
        kind = "CC-PAM" if self.is_pam else "CC-AM, not CC-PAM" if self.is_am else "not CC-AM"
        lines = [
            f"Sequence of {len(self.distances)} terms: {kind}. The last is at distance "
            f"{self.distances[-1]:.1e}, with residual {self.residuals[-1]:.1e}."
        ]
        for item in self.failures[:_SHOWN_FAILURES]:
            cause = f"'{printable(item.name)}' {item.reason}"
            lines.append(f"  ({item.condition}) fails at index {item.index}: {cause}.")
        if len(self.failures) > _SHOWN_FAILURES:
            lines.append(f"  and {len(self.failures) - _SHOWN_FAILURES} more.")
        return "\n".join(lines)


def printable(text: str) -> str:
    """Return the text with control characters escaped, so that a name cannot steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _aligned(table: list[tuple[str, ...]]) -> list[str]:
    """Return the rows of a table as indented lines with aligned columns."""
    cells = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _html_text(text: str) -> str:
    """Escape text for HTML."""
    return html.escape(printable(text))


def _html_row(cells: tuple[str, ...], tag: str) -> str:
    """Return a row of an HTML table, whose cells have this tag."""
    items = (f'<{tag} style="text-align: left">{_html_text(cell)}</{tag}>' for cell in cells)
    return f"<tr>{''.join(items)}</tr>"


def _plain(thing: Any) -> Any:
    """Convert a value to what JSON accepts. A number that is not finite becomes None."""
    if isinstance(thing, SequenceTerm):
        return _plain(vars(thing))
    if isinstance(thing, Mapping):
        return {str(key): _plain(item) for key, item in thing.items()}
    if isinstance(thing, tuple):
        return [_plain(item) for item in thing]
    return None if isinstance(thing, float) and not math.isfinite(thing) else thing
