"""Lists of the solver's named parts, and a way for tests and benchmarks to switch parts off.

The stages, reductions, relaxations and neighbourhoods each stand in a `Parts` list. The solver
iterates over such a list, so a new part needs one more line there and nothing else.
"""

import contextlib
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_Part = TypeVar("_Part", bound=_Named)
_known: set[str] = set()
_off: list[str] = []


class Parts(Generic[_Part]):
    """An ordered list of parts that each have a ``name``. Iteration skips those that are off."""

    def __init__(self, *parts: _Part) -> None:
        self._parts = parts
        _known.update(part.name for part in parts)

    def __iter__(self) -> Iterator[_Part]:
        return (part for part in self._parts if part.name not in _off)


@contextlib.contextmanager
def switched_off(*names: str) -> Iterator[None]:
    """Leave the parts with these names out of every solve in this process, within the block.

    This shows what a part contributes. It is not meant for users. The module that lists a part
    must have been imported, as it is once a solver object exists.
    """
    if unknown := set(names) - _known:
        raise ValueError(f"No part is named {sorted(unknown)}. The names are {sorted(_known)}.")
    _off.extend(names)
    try:
        yield
    finally:
        for name in names:
            _off.remove(name)
