"""What `find_conflict` returns."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Conflict:
    """Components of a model that cannot hold together. `str` says so in sentences.

    Attributes
    ----------
    constraints, limits
        The model's own constraints, ordered sets among them, and its cardinality constraints.
    is_minimal
        True if the rest can hold without any one of them, and None if that is undecided.
    solves
        How many solves it took.
    """

    constraints: list[Any]
    limits: list[Any]
    is_minimal: bool | None
    solves: int = field(repr=False)
    _text: str = field(repr=False)

    def __str__(self) -> str:
        return self._text
