"""Routes block, so each runs in a thread. This decides in which, and when."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

import anyio

T = TypeVar("T")

_UPLOADS_AT_ONCE = 64
_HEAD_START = 0.003


class Threads:
    def __init__(self) -> None:
        self._uploads = anyio.CapacityLimiter(_UPLOADS_AT_ONCE)
        self._turn = asyncio.Lock()

    async def write(self, work: Callable[[], T]) -> T:
        """A slow upload holds its thread, so uploads have their own and never starve reads."""
        return await anyio.to_thread.run_sync(work, limiter=self._uploads)

    async def read(self, work: Callable[[], T]) -> T:
        """Most reads take under a millisecond, and side by side they would spend a third of it
        handing the interpreter to and fro. So the next starts when this ends or has had its head
        start, whichever is first.
        """
        await self._turn.acquire()
        has_passed = False

        def pass_on() -> None:
            nonlocal has_passed
            if not has_passed:
                has_passed = True
                self._turn.release()

        timer = asyncio.get_running_loop().call_later(_HEAD_START, pass_on)
        try:
            return await anyio.to_thread.run_sync(work)
        finally:
            timer.cancel()
            pass_on()
