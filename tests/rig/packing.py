"""Discs, as their files by path, and the ways in which they are packed."""

import io
import struct
import tarfile
import zipfile
import zlib

import inflate64
from pycdlib import PyCdlib
from pydicom.uid import MediaStorageDirectoryStorage

from tests.rig.samples import encoded, instance, item, uid


def dicomdir(images):
    """A DICOMDIR that lists data sets, which are given by path."""
    records = [
        item(
            DirectoryRecordType="IMAGE",
            ReferencedFileID=path.split("/"),
            ReferencedSOPClassUIDInFile=image.SOPClassUID,
            ReferencedSOPInstanceUIDInFile=image.SOPInstanceUID,
        )
        for path, image in images.items()
    ]
    directory = item(DirectoryRecordSequence=records)
    directory.preamble = bytes(128)
    directory.ensure_file_meta()
    directory.file_meta.MediaStorageSOPClassUID = MediaStorageDirectoryStorage
    directory.file_meta.MediaStorageSOPInstanceUID = uid()
    directory.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2.1"
    directory.save_as(file := io.BytesIO(), enforce_file_format=True)
    return file.getvalue()


def disc():
    """Two images by path, and the files of their disc, of which three are to be skipped."""
    first = instance()
    images = {"DATA/FIRST": first, "DATA/SECOND": instance(first)}
    files = {path: encoded(image) for path, image in images.items()}
    others = {"VIEWER.EXE": b"MZ" + bytes(3000), "README.TXT": b"Run the viewer."}
    return images, files | others | {"DICOMDIR": dicomdir(images)}


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as bundle:
        for path, content in files.items():
            bundle.writestr(path, content)
    return file.getvalue()


def deflate64(files):
    """A ZIP of method 9, which `zipfile` cannot write (APPNOTE 4.3)."""
    members = directory = b""
    for path, content in files.items():
        deflater = inflate64.Deflater()
        packed = deflater.deflate(content) + deflater.flush()
        sizes = (zlib.crc32(content), len(packed), len(content), len(path), 0)
        fields = struct.pack("<5H3I2H", 21, 0, 9, 0, 33, *sizes)
        directory += b"PK\1\2\x15\0" + fields + struct.pack("<10xI", len(members)) + path.encode()
        members += b"PK\3\4" + fields + path.encode() + packed
    end = struct.pack("<4x2H2IH", len(files), len(files), len(directory), len(members), 0)
    return members + directory + b"PK\5\6" + end


def tarred(files, compression=""):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode=f"w:{compression}") as bundle:
        for path, content in files.items():
            header = tarfile.TarInfo(path)
            header.size = len(content)
            bundle.addfile(header, io.BytesIO(content))
    return file.getvalue()


def udf_bridge(files):
    """A disc whose files are in its UDF file system alone."""
    image = PyCdlib()
    image.new(udf="2.60")
    for folder in {path.rpartition("/")[0] for path in files} - {""}:
        image.add_directory(udf_path=f"/{folder}")
    for path, content in files.items():
        image.add_fp(io.BytesIO(content), len(content), udf_path=f"/{path}")
    image.write_fp(file := io.BytesIO())
    return file.getvalue()


def udf_only(files):
    """A disc with no ISO 9660 at all."""
    image, sector = udf_bridge(files), 2048
    recognition = image[18 * sector : 21 * sector]
    return image[: 16 * sector] + recognition + bytes(2 * sector) + image[21 * sector :]
