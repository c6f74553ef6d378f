"""Run handlers, which block, in threads: reads in one pool, and writes in another."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

import anyio

T = TypeVar("T")

_UPLOADS_AT_ONCE = 64
_HEAD_START_SECONDS = 0.003


class HandlerThreads:
    """The threads in which one worker runs its handlers."""

    def __init__(self) -> None:
        self._uploads = anyio.CapacityLimiter(_UPLOADS_AT_ONCE)
        self._turn = asyncio.Lock()

    async def write(self, work: Callable[[], T]) -> T:
        """Run a write. A slow upload holds its thread, so writes have a pool of their own."""
        return await anyio.to_thread.run_sync(work, limiter=self._uploads)

    async def read(self, work: Callable[[], T]) -> T:
        """Run a read, once the read before it has ended or has had its head start.

        Most reads take under a millisecond, and side by side they would spend a third of it
        handing the interpreter to and fro.
        """
        await self._turn.acquire()
        is_released = False

        def release_turn() -> None:
            nonlocal is_released
            if not is_released:
                is_released = True
                self._turn.release()

        timer = asyncio.get_running_loop().call_later(_HEAD_START_SECONDS, release_turn)
        try:
            return await anyio.to_thread.run_sync(work)
        finally:
            timer.cancel()
            release_turn()
