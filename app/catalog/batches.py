"""Cut a long list of values into batches, as a statement takes only so many parameters."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

BATCH_SIZE = 500


def in_batches(values: Iterable[T], size: int = BATCH_SIZE) -> Iterator[list[T]]:
    """Yield the values in their order, at most `size` at a time."""
    all_values = list(values)
    for start in range(0, len(all_values), size):
        yield all_values[start : start + size]
