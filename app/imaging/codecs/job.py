"""What an encoder is given."""

from dataclasses import dataclass

from app.imaging.frames import Array


@dataclass(frozen=True)
class Job:
    samples: Array
    precision: int
    is_rgb: bool
    quality: int | None
    """From 1 to 100, or None for no loss."""

    @property
    def tolerance(self) -> float:
        """The root-mean-square error that the quality stands for.

        It follows the frame's own range, as a CT slice uses little of its 16 bits.
        """
        assert self.quality
        span = int(self.samples.max()) - int(self.samples.min())
        floor = (101 - self.quality) / 11 * min(span / 255, 1)
        return float(max(span / 10 ** (1 + self.quality / 47), floor, 0.1))
