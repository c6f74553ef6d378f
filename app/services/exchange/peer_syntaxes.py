"""Decide in which transfer syntaxes a peer may store, and in which it is sent each instance.

The DIMSE server, the DIMSE client and the DICOMweb client all ask here.
"""

from collections.abc import Sequence
from dataclasses import replace

from app.catalog.records import StoredInstance
from app.config import Dicom, Peer, Settings
from app.dicom import sop_classes, transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.imaging import transcode
from app.services.archive import Archive
from app.services.retrieval import instance_files
from app.services.retrieval.outgoing import RetrievalOptions

_STANDARD_ROOT = "1.2.840.10008."
_LITTLE_ENDIAN = [transfer_syntaxes.EXPLICIT, transfer_syntaxes.IMPLICIT]
_LOSSY_LAST_RESORTS = [
    syntax for syntax in transcode.TARGET_SYNTAXES if syntax.lossy and not syntax.video
]


def is_accepted(settings: Dicom, peer: Peer | None, syntax: TransferSyntax) -> bool:
    """Tell whether a peer may store in a syntax. A list that is empty limits nothing."""
    limits = (settings.accept_syntaxes, peer.accept_syntaxes if peer else ())
    return all(not uids or syntax.uid in uids for uids in limits)


def listed_for(peer: Peer, sop_class: str) -> list[TransferSyntax]:
    """Return a peer's `propose_syntaxes` as they apply to a SOP class.

    What is not an image, such as a report, goes uncompressed, even if the list has no such syntax.
    """
    listed = [transfer_syntaxes.by_uid(uid) for uid in peer.propose_syntaxes]
    if not listed or sop_classes.is_image(sop_class):
        return listed
    return [syntax for syntax in listed if syntax.native] or _LITTLE_ENDIAN


def for_sending(
    peer: Peer,
    stored: StoredInstance,
    options: RetrievalOptions,
    fallbacks: Sequence[TransferSyntax],
) -> list[TransferSyntax]:
    """Return the syntaxes in which to try to send an instance to a peer, the best first.

    `fallbacks` are the lossless ones that the protocol tries if the peer has no list of its own.
    """
    stored_syntax = stored.file.syntax
    first = [options.syntax] if options.syntax else []
    if peer.propose_syntaxes:
        if not sop_classes.is_image(stored.sop_class) and not stored_syntax.native:
            first.append(stored_syntax)
        first = [syntax for syntax in first if syntax.uid in peer.propose_syntaxes]
        others = listed_for(peer, stored.sop_class)
    else:
        others = [stored_syntax, *fallbacks, *_LOSSY_LAST_RESORTS]
    if not _may_lose(peer, stored, options):
        others = [syntax for syntax in others if not syntax.lossy or syntax == stored_syntax]
    return list(dict.fromkeys([*first, *others]))


def _may_lose(peer: Peer, stored: StoredInstance, options: RetrievalOptions) -> bool:
    """Tell whether an instance may be compressed with loss for a peer.

    The pixels of a dose grid or a segmentation are measurements, so only images may.
    """
    is_exact_request = options.as_received or options.frames or options.without_bulk
    return peer.lossy and sop_classes.is_image(stored.sop_class) and not is_exact_request


def explain_none(peer: Peer, stored: StoredInstance) -> str:
    """Say why `for_sending` has given no syntax: all those that the peer lists are lossy."""
    if peer.lossy:
        return "propose_syntaxes has only lossy syntaxes, and this request allows no loss"
    return (
        "propose_syntaxes has only lossy syntaxes, and the peer's setting lossy is off;"
        f" it is stored in {stored.file.syntax.name}"
    )


def with_quality(peer: Peer, options: RetrievalOptions) -> RetrievalOptions:
    """Return the options with the peer's `lossy_quality`, if it has one."""
    return replace(options, quality=peer.lossy_quality or options.quality)


def is_lossy_copy(archive: Archive, stored: StoredInstance, syntax: TransferSyntax) -> bool:
    """Tell whether an instance that goes out in a syntax is compressed with loss on its way."""
    is_converted_to_lossy = syntax.lossy and syntax != stored.file.syntax
    return is_converted_to_lossy and instance_files.frames_of(archive, stored) is not None


def gets_lossy_copies(settings: Settings, title: str, peer: Peer) -> bool:
    """Tell whether a peer's settings, or a route to it, can have images compressed with loss."""
    uids = [route.syntax for route in settings.routes if route.to == title and route.syntax]
    if peer.lossy:
        uids += peer.propose_syntaxes or [syntax.uid for syntax in _LOSSY_LAST_RESORTS]
    return any(transfer_syntaxes.by_uid(uid).lossy for uid in uids)


def find_fault(settings: Dicom, peer: Peer) -> str | None:
    """Say what is wrong with a peer's lists of syntaxes, beginning with the setting's name."""
    lists = {"accept_syntaxes": peer.accept_syntaxes, "propose_syntaxes": peer.propose_syntaxes}
    for name, uids in lists.items():
        if fault := find_mistyped(uids):
            return f"{name} {fault}"
    both_limit = settings.accept_syntaxes and peer.accept_syntaxes
    if both_limit and set(peer.accept_syntaxes).isdisjoint(settings.accept_syntaxes):
        return "accept_syntaxes has none of dicom.accept_syntaxes, so the peer could store nothing"
    return None


def find_mistyped(uids: Sequence[str]) -> str | None:
    """Say which of the standard's UIDs in a list is no transfer syntax. A private one may be."""
    for uid in uids:
        if uid.startswith(_STANDARD_ROOT) and not transfer_syntaxes.is_known(uid):
            return f"has {uid}, which is not a transfer syntax"
    return None
