"""Give statements a long list of values, as each takes only so many parameters."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

import orjson
from sqlalchemy import ARRAY, ColumnElement, Connection, Text, any_, func, literal, select

T = TypeVar("T")

BATCH_SIZE = 500


def in_batches(values: Iterable[T], size: int = BATCH_SIZE) -> Iterator[list[T]]:
    """Yield the values in their order, at most `size` at a time."""
    return in_batches_as_they_come(iter(list(values)), size)


def in_batches_as_they_come(values: Iterator[T], size: int = BATCH_SIZE) -> Iterator[list[T]]:
    """Yield batches as `in_batches` does, of values that are too many to hold at once."""
    while batch := list(islice(values, size)):
        yield batch


def is_among(
    connection: Connection, column: ColumnElement[Any], texts: Iterable[str]
) -> ColumnElement[bool]:
    """Return the condition that a column has one of these texts, which go as one parameter.

    For thousands of texts, that costs a fraction of what a parameter for each does.
    """
    if connection.dialect.name == "postgresql":
        return column == any_(literal(list(texts), ARRAY(Text)))
    items = func.json_each(orjson.dumps(list(texts)).decode()).table_valued("value")
    return column.in_(select(items.c.value))
