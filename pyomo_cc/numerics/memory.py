"""Refuses work that would not fit in memory, before anything is allocated."""

DEFAULT_MEMORY_LIMIT = 8.0
"""In GiB."""
DENSE_CELLS = 4_000_000
"""The largest matrix that is formed only to save time: 32 MB."""


def require_memory(size: float, limit: float, explanation: tuple[str, str]) -> None:
    """``size`` is in bytes and ``limit`` in GiB. The explanation is a cause and a remedy."""
    if size > limit * 2**30:
        cause, remedy = explanation
        raise MemoryError(
            f"{cause} would need about {size / 2**30:.3g} GiB, and the limit is {limit:g} GiB. "
            f"{remedy}, or raise the option memory_limit."
        )
