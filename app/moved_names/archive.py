"""Stand-ins for the methods of `Archive` whose work is done by its cache, its locks and others."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

from app.catalog.records import StoredInstance
from app.dicom.layout import Layout
from app.services.archive import Archive, OpenMode
from app.services.monitoring import readiness
from app.services.retrieval import instance_files
from app.services.startup import opening

T = TypeVar("T")


def recall(self: Archive, key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
    return self.cache.get_or_create(key, make, size)


def recall_stream(self: Archive, key: Hashable, chunks: Iterable[bytes]) -> Iterator[bytes]:
    return self.cache.get_or_stream(key, chunks)


def layout_of(self: Archive, stored: StoredInstance) -> Layout:
    return instance_files.layout_of(self, stored)


def prepare(self: Archive, use: OpenMode = "any") -> Archive:
    return opening.prepare(self, use)


def lock(self: Archive, name: str, alone: bool, wait: bool = False) -> AbstractContextManager[None]:
    return self.locks.named(name, alone, wait)


def claim(self: Archive) -> None:
    self.locks.exclude_other_nodes()


def check(self: Archive) -> None:
    readiness.check_catalog(self)
