"""Describe a frame that is to be encoded, in the form that every encoder takes."""

from dataclasses import dataclass

from app.imaging.frames import Array


@dataclass(frozen=True)
class EncodingJob:
    """The samples of one frame, and how well they are to be kept."""

    samples: Array
    precision: int
    """How many bits of each sample count."""
    is_rgb: bool
    quality: int | None
    """From 1 to 100, or None for lossless encoding."""

    @property
    def tolerance(self) -> float:
        """The root-mean-square error that the quality stands for.

        The error follows the frame's own range, as a CT slice uses little of its 16 bits.
        """
        assert self.quality
        value_range = int(self.samples.max()) - int(self.samples.min())
        # The error is a tenth of the range at quality 0, and ten times less every 47 steps.
        proportional_error = value_range / 10 ** (1 + self.quality / 47)
        least_error = (101 - self.quality) / 11 * min(value_range / 255, 1)
        return float(max(proportional_error, least_error, 0.1))
