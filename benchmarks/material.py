"""The objects that are sent: CT slices under the header of pydicom's CT_small.dcm, and others."""

import random
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import imagecodecs
import numpy as np
from pydicom import Dataset
from pydicom.encaps import encapsulate
from pydicom.uid import JPEGBaseline8Bit

from tests.rig import samples
from tests.rig.server import related

MODALITIES = ("CT", "MR", "CR", "US", "MG", "DX", "NM", "XA")
_SLOT = "2.25.1" + "0" * 20


def new_uid() -> str:
    return f"2.25.{random.randrange(10**20, 10**21)}"


@cache
def _ct(side: int) -> tuple[Dataset, np.ndarray]:
    data_set = samples.read(samples.bundled("CT_small.dcm").read_bytes())
    scale = max(side // 128, 1)
    pixels = np.kron(data_set.pixel_array, np.ones((scale, scale), "i2"))[:side, :side]
    data_set.Rows = data_set.Columns = side
    del data_set.DataSetTrailingPadding
    return data_set, pixels + np.random.default_rng(0).integers(0, 20, pixels.shape, "i2")


def slice_pixels(number: int, side: int = 512) -> bytes:
    return np.roll(_ct(side)[1], number, 0).tobytes()


@cache
def _slices(count: int, side: int) -> list[bytes]:
    data_set, files = _ct(side)[0], []
    data_set.StudyInstanceUID, data_set.SeriesInstanceUID = _SLOT, f"{_SLOT}.1"
    for number in range(1, count + 1):
        data_set.SOPInstanceUID, data_set.InstanceNumber = f"{_SLOT}.1.{number}", number
        data_set.SliceLocation, data_set.ImagePositionPatient = number, [-158.1, -179.0, number]
        data_set.PixelData = slice_pixels(number, side)
        files.append(samples.encoded(data_set))
    return files


@dataclass(frozen=True)
class Series:
    """A study of one series, under UIDs that no archive has seen."""

    study: str
    count: int = 300
    side: int = 512

    @property
    def path(self) -> str:
        return f"/studies/{self.study}/series/{self.study}.1"

    @property
    def instances(self) -> list[str]:
        return [f"{self.path}/instances/{self.study}.1.{n + 1}" for n in range(self.count)]

    def files(self) -> list[bytes]:
        return [
            each.replace(_SLOT.encode(), self.study.encode())
            for each in _slices(self.count, self.side)
        ]


def saved(files: Sequence[bytes], folder: Path, to_a_request: int = 0) -> list[Path]:
    """Each by itself, or as multipart bodies. They replace what the folder held."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    if step := to_a_request:
        files = [related(*files[at : at + step]) for at in range(0, len(files), step)]
    paths = [folder / str(number) for number in range(len(files))]
    for path, content in zip(paths, files, strict=True):
        path.write_bytes(content)
    return paths


def cine(frames: int, side: int = 512) -> Dataset:
    stack = b"".join(slice_pixels(number, side) for number in range(frames))
    return samples.image(np.frombuffer(stack, "i2").reshape(frames, side, side))


def studies(count: int) -> Iterator[dict[str, str]]:
    """Three to a patient, over eight modalities, a hundred family names and three years."""
    for n in range(count):
        yield {
            "PatientID": f"P{n // 3:06}",
            "PatientName": f"Name{n // 3 % 100:02}x{n // 300:03}^Given",
            "StudyDate": str(np.datetime64("2022-01-01") + n * 7 % 1095).replace("-", ""),
            "StudyTime": f"{n % 24:02}{n % 60:02}00",
            "AccessionNumber": f"A{n:07}",
            "Modality": MODALITIES[n % 8],
        }


def slide(tiles: int) -> Dataset:
    """JPEG tiles, each with its place in a functional group."""
    tile = bytes(imagecodecs.jpeg8_encode(np.zeros((256, 256), "u1")))
    places = [samples.item(ColumnPositionInTotalImagePixelMatrix=n * 256) for n in range(tiles)]
    return samples.image(
        np.zeros((256, 256), "u1"),
        syntax=JPEGBaseline8Bit,
        NumberOfFrames=tiles,
        PixelData=encapsulate([tile] * tiles),
        PerFrameFunctionalGroupsSequence=[
            samples.item(PlanePositionSlideSequence=[each]) for each in places
        ],
    )
