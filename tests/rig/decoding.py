"""Decode what the archive has encoded, with other code than it used."""

import io

import av
import numpy as np
from pydicom.encaps import generate_frames
from pydicom.pixels import pixel_array

from tests.rig import samples, tools

_DCMTK = {"5": "dcmdrle", "80": "dcmdjpls", "81": "dcmdjpls"} | dict.fromkeys(
    ["50", "51", "57", "70"], "dcmdjpeg"
)


def decoded(file, folder):
    """The pixels, as RGB if in colour. DCMTK reads JPEG, JPEG-LS and RLE; OpenJPEG, the rest."""
    data_set = samples.read(file)
    if tool := _DCMTK.get(data_set.file_meta.TransferSyntaxUID.rpartition(".")[2]):
        (folder / "in").write_bytes(file)
        keep_colours = ["+cn"] * (
            tool == "dcmdjpeg" and data_set.PhotometricInterpretation == "YBR_FULL"
        )
        tools.run(tool, *keep_colours, folder / "in", folder / "out")
        return pixel_array(folder / "out")
    is_compressed = data_set.file_meta.TransferSyntaxUID.is_compressed
    return pixel_array(data_set, decoding_plugin="pylibjpeg" if is_compressed else "")


def by_ffmpeg(stream, pixel_format):
    """The frames of a video, or the one of a JPEG 2000 codestream."""
    with av.open(io.BytesIO(stream)) as container:
        return np.array(
            [frame.to_ndarray(format=pixel_format) for frame in container.decode(video=0)]
        )


def codestreams(data_set):
    return list(
        generate_frames(data_set.PixelData, number_of_frames=data_set.get("NumberOfFrames", 1))
    )
