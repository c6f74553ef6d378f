"""The identifier of a query or a retrieval (PS3.4 C.4.1.1.3), as SCP and SCU both write it."""

from contextlib import suppress

from app.dicom import charsets, dataset, json_model, tags
from app.dicom.attributes import Level
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element
from app.errors import PeerRefused, Unreadable

LEVEL = tags.tag("QueryRetrieveLevel")

LEVELS = {
    "PATIENT": Level.PATIENT,
    "STUDY": Level.STUDY,
    "SERIES": Level.SERIES,
    "IMAGE": Level.INSTANCE,
}

UTF_8 = Charset("utf_8", "utf_8")


def number_key(tag: int, vr: str, text: str) -> Element:
    try:
        return json_model.decode({f"{tag:08X}": json_model.attribute(vr, text)})[tag]
    except Unreadable as error:
        raise PeerRefused(f"{tags.describe(tag)} takes one number over DIMSE") from error


def in_charset(answer: DataSet, peers_own: str | None, requests_own: str) -> DataSet:
    """The peer's set if it has one. Otherwise the query's, or Latin-1, if the text fits."""
    if peers_own is not None:
        return dataset.recoded(answer, UTF_8, peers_own, errors="replace")
    for label in (requests_own if charsets.is_known(requests_own) else "", "ISO_IR 100"):
        with suppress(UnicodeEncodeError):
            return dataset.recoded(answer, UTF_8, label)
    return answer
