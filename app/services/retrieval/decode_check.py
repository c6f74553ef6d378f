"""Find out, before a response starts, which of its images cannot be decoded."""

from collections import deque
from collections.abc import Sequence

from app.imaging.decoding import FrameStack
from app.imaging.frames import Frame
from app.services.cache import CACHE_SIZE


class DecodeCheck:
    """Checks the images of one response, whose status cannot be changed once it has started.

    The first frames are really decoded, and cached for when they are sent. Doing that for a whole
    study would delay its first byte by minutes, so the rest only have their headers checked.
    """

    def __init__(self) -> None:
        self._bytes_left = CACHE_SIZE // 2

    def run(self, stack: FrameStack, indices: Sequence[int]) -> Frame | None:
        """Raise if these frames prove undecodable. Return the last that was decoded, if any was."""
        stack.check_decodable(indices[0])
        if stack.is_native or self._bytes_left <= 0:
            return None
        count = 1 if stack.is_video else max(self._bytes_left // stack.frame_size, 1)
        indices_to_decode = indices[:count]
        self._bytes_left -= len(indices_to_decode) * stack.frame_size
        # This decodes them all, and holds on to the last only.
        return deque(stack.frames(indices_to_decode), maxlen=1)[0]
