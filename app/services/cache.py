"""Keep what is costly to make from a stored file: decoded frames, parsed headers, thumbnails."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

from cachetools import LRUCache

from app.config import MIB

T = TypeVar("T")

CACHE_SIZE = 64 * MIB
"""How many bytes each process keeps."""

_MAX_CACHED_STREAM = CACHE_SIZE // 8
_OVERHEAD_PER_ITEM = 1024


class _Item(NamedTuple):
    value: Any
    size: int


class Cache:
    """A cache for all threads of a process. What was used least recently goes first.

    Nothing in it is ever invalidated. So a key has to name everything that its value was made
    from, such as the stored file's key.
    """

    def __init__(self) -> None:
        self._items: LRUCache[Hashable, _Item] = LRUCache(CACHE_SIZE, lambda item: item.size)
        self._lock = threading.Lock()

    def get_or_create(
        self, key: Hashable, create: Callable[[], T], size_of: Callable[[T], int]
    ) -> T:
        """Return the value under `key`, creating it if need be. `size_of` counts its bytes."""
        with self._lock:
            item = self._items.get(key)
        if item is None:
            value = create()
            item = _Item(value, size_of(value) + _OVERHEAD_PER_ITEM)
            if item.size <= CACHE_SIZE:
                with self._lock:
                    self._items[key] = item
        return cast(T, item.value)

    def get_or_stream(self, key: Hashable, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the chunks under `key`, or else `chunks`, which are kept unless they are large."""
        with self._lock:
            item = self._items.get(key)
        if item is not None:
            yield from item.value
            return
        cached = []
        size = 0
        for chunk in chunks:
            size += len(chunk)
            if size <= _MAX_CACHED_STREAM:
                cached.append(chunk)
            yield chunk
        if size <= _MAX_CACHED_STREAM:
            self.get_or_create(key, lambda: cached, lambda _: size)
