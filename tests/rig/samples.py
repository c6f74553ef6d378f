"""Objects for tests, built and read with pydicom."""

import io
import os
from pathlib import Path

import numpy as np
import pydicom
from PIL import Image
from pydicom import Dataset, config
from pydicom.dataset import FileMetaDataset
from pydicom.uid import (
    EncapsulatedPDFStorage,
    ExplicitVRLittleEndian,
    SecondaryCaptureImageStorage,
    generate_uid,
)

config.settings.reading_validation_mode = config.IGNORE
config.settings.writing_validation_mode = config.IGNORE

# By path, since pydicom's own look-up downloads the files that it lacks.
DATA = Path(pydicom.__file__).parent / "data"


def bundled(name):
    return DATA / name if "/" in name else DATA / "test_files" / name


def corpus():
    """pydicom's files, and those under FILMROOM_TEST_CORPUS."""
    folders = [DATA / "test_files", DATA / "charset_files", DATA / "palettes"]
    if extra := os.environ.get("FILMROOM_TEST_CORPUS"):
        folders.append(Path(extra))
    return sorted(path for folder in folders for path in folder.rglob("*.dcm"))


def uid():
    return generate_uid(prefix=None)


def item(**attributes):
    data_set = Dataset()
    for keyword, value in attributes.items():
        assert pydicom.datadict.tag_for_keyword(keyword), keyword
        if value is not None:
            setattr(data_set, keyword, value)
    return data_set


def instance(like=None, syntax=ExplicitVRLittleEndian, **attributes):
    """A small image in a study of its own, or in the series of `like`. None leaves a value out."""
    values = {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": SecondaryCaptureImageStorage,
        "SOPInstanceUID": uid(),
        "StudyInstanceUID": like.StudyInstanceUID if like else uid(),
        "SeriesInstanceUID": like.SeriesInstanceUID if like else uid(),
        "PatientID": like.get("PatientID") if like else uid()[-16:],
        "PatientName": like.get("PatientName") if like else "Test^Patient",
        "Modality": "OT",
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": 2,
        "Columns": 2,
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": bytes(range(8)),
    }
    data_set = item(**values | attributes)
    data_set.file_meta = FileMetaDataset()
    data_set.file_meta.TransferSyntaxUID = syntax
    return data_set


def encoded(data_set):
    file, meta = io.BytesIO(), data_set.file_meta
    meta.MediaStorageSOPClassUID = data_set.get("SOPClassUID", "1.2")
    meta.MediaStorageSOPInstanceUID = data_set.get("SOPInstanceUID", "1.2")
    syntax = meta.TransferSyntaxUID
    if syntax.is_transfer_syntax:
        pydicom.dcmwrite(file, data_set, enforce_file_format=True)
        return file.getvalue()
    # pydicom writes a syntax that it does not know only if it is a private one.
    private = meta.TransferSyntaxUID = f"2{syntax[1:]}"
    data_set["PixelData"].is_undefined_length, data_set["PixelData"].VR = True, "OB"
    pydicom.dcmwrite(
        file, data_set, enforce_file_format=True, implicit_vr=False, little_endian=True
    )
    meta.TransferSyntaxUID = syntax
    return file.getvalue().replace(private.encode(), syntax.encode(), 1)


def saved(data_set, folder):
    path = folder / f"{data_set.SOPInstanceUID}.dcm"
    path.write_bytes(encoded(data_set))
    return path


def read(data):
    return pydicom.dcmread(io.BytesIO(data), force=True)


def data_set_bytes(file):
    """A Part 10 file without its preamble and meta information."""
    return file[144 + int.from_bytes(file[140:144], "little") :]


def renamed(path):
    """A file, or one of pydicom's by name, in a study of its own."""
    data_set = read((path if isinstance(path, Path) else bundled(path)).read_bytes())
    data_set.walk(lambda *_: None)  # settles each VR, so that it can be written in any syntax
    for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"):
        data_set.add_new(keyword, "UI", uid())
    return data_set


def image(array, like=None, bits=None, **attributes):
    """An instance with these pixels. A fourth axis, or a third that is not 3 long, is frames."""
    is_colour = array.ndim > 2 and array.shape[-1] == 3
    *frames, rows, columns = array.shape[:-1] if is_colour else array.shape
    bits = bits or array.itemsize * 8
    described = {
        "Rows": rows,
        "Columns": columns,
        "NumberOfFrames": frames[0] if frames else None,
        "SamplesPerPixel": 3 if is_colour else 1,
        "PhotometricInterpretation": "RGB" if is_colour else "MONOCHROME2",
        "PlanarConfiguration": 0 if is_colour else None,
        "BitsAllocated": array.itemsize * 8,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": int(array.dtype.kind == "i"),
        "PixelData": array.tobytes(),
    }
    return instance(like, **described | attributes)


def ct_series(count, **more):
    """Slices of pydicom's CT, each shifted a little, in a study of their own."""
    slices, first = [], renamed("CT_small.dcm")
    for number in range(count):
        each = renamed("CT_small.dcm")
        each.update(
            item(InstanceNumber=number + 1, ImagePositionPatient=[0, 0, 5 * number], **more)
        )
        each.StudyInstanceUID, each.SeriesInstanceUID = (
            first.StudyInstanceUID,
            first.SeriesInstanceUID,
        )
        each.PixelData = np.roll(first.pixel_array, 4 * number, 1).tobytes()
        slices.append(each)
    return slices


def pdf(like=None):
    Image.new("RGB", (400, 300), "red").save(file := io.BytesIO(), "PDF")
    document = file.getvalue() + b"\n" * (file.tell() % 2)
    none = dict.fromkeys(("Rows", "Columns", "PixelData"))
    own = {"MIMETypeOfEncapsulatedDocument": "application/pdf", "SeriesDescription": "Letter"}
    kind = {"SOPClassUID": EncapsulatedPDFStorage, "Modality": "DOC", "SeriesInstanceUID": uid()}
    return instance(like, EncapsulatedDocument=document, **none | own | kind)
