"""Build the identifier of a query or a retrieval (PS3.4 C.4.1.1.3), for both SCP and SCU."""

from contextlib import suppress

from app.dicom import charsets, dataset, json_model, tags
from app.dicom.attributes import Level
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element
from app.errors import PeerRefused, Unreadable

QUERY_RETRIEVE_LEVEL = tags.tag("QueryRetrieveLevel")

LEVELS = {
    "PATIENT": Level.PATIENT,
    "STUDY": Level.STUDY,
    "SERIES": Level.SERIES,
    "IMAGE": Level.INSTANCE,
}
"""The archive's level for each value of Query/Retrieve Level."""

_LATIN_1 = "ISO_IR 100"
UTF_8 = Charset("utf_8", "utf_8")


def encode_number_key(tag: int, vr: str, text: str) -> Element:
    """Build a matching key of a binary number VR from its text."""
    try:
        return json_model.decode({f"{tag:08X}": json_model.attribute(vr, text)})[tag]
    except Unreadable as error:
        raise PeerRefused(f"{tags.describe(tag)} takes one number over DIMSE") from error


def recode_for_peer(data_set: DataSet, peer_charset: str | None, request_charset: str) -> DataSet:
    """Re-encode a UTF-8 data set in a character set that the peer can read.

    The character set in the peer's settings always wins. Without one, the request's is tried and
    then Latin-1. If the text fits neither, it stays in UTF-8.
    """
    if peer_charset is not None:
        return dataset.convert_charset(data_set, UTF_8, peer_charset, errors="replace")
    first_choice = request_charset if charsets.is_known(request_charset) else ""
    for label in (first_choice, _LATIN_1):
        with suppress(UnicodeEncodeError):
            return dataset.convert_charset(data_set, UTF_8, label)
    return data_set
