"""Refuse settings that are each well formed, and yet cannot work."""

from app.config import Settings, Storage
from app.dicom import charsets, transfer_syntaxes
from app.errors import CannotStart
from app.imaging import codecs
from app.services.archive import Archive
from app.services.exchange import peer_syntaxes, peers


def check_settings(archive: Archive) -> None:
    """Raise `CannotStart` for the first setting that cannot work."""
    settings = archive.settings
    _check_storage_dependencies(settings.storage)
    _check_copy_locations(archive)
    _check_character_sets(settings)
    _check_storage_syntax(settings.storage)
    _check_peers(settings)
    _check_rendition_syntaxes(settings.storage)


def _check_storage_dependencies(storage: Storage) -> None:
    has_bucket = storage.url or any(copy.url for copy in storage.copies)
    if storage.endpoint and not has_bucket:
        raise CannotStart("storage.endpoint needs storage.url")
    if storage.commitment_waits_for_copies and not storage.copies:
        raise CannotStart("storage.commitment_waits_for_copies needs a [[storage.copies]]")


def _check_copy_locations(archive: Archive) -> None:
    """Refuse a copy that shares its location, or lies among another location's stored files."""
    all_names = [archive.location.name, *archive.copy_names]
    for number, name in enumerate(archive.copy_names):
        if name == archive.location.name:
            raise CannotStart(
                f"The setting storage.copies.{number} needs a place of its own, and {name} is "
                "named as the archive's too. A copy is checked by running verify on its archive."
            )
        is_nested = any(f"{name}/".startswith(f"{other}/objects/") for other in all_names)
        if all_names.count(name) > 1 or is_nested:
            raise CannotStart(f"The setting storage.copies.{number} needs a place of its own")


def _check_character_sets(settings: Settings) -> None:
    if charsets.codec_for(settings.fallback_charset) is None:
        raise CannotStart(f"The setting fallback_charset {charsets.INVALID_TERM_MESSAGE}")
    if fault := charsets.fault_in_aliases(settings.charset_aliases):
        raise CannotStart(f"The setting charset_aliases is not valid: {fault}")
    for title, peer in settings.peers.items():
        if not charsets.is_known(peer.charset or ""):
            raise CannotStart(f"The setting peers.{title}.charset {charsets.INVALID_TERM_MESSAGE}")


def _check_peers(settings: Settings) -> None:
    if fault := peer_syntaxes.find_mistyped(settings.dicom.accept_syntaxes):
        raise CannotStart(f"The setting dicom.accept_syntaxes {fault}")
    for title, peer in settings.peers.items():
        if fault := peers.find_fault(settings.dicom, peer):
            raise CannotStart(f"The setting peers.{title}.{fault}")


def _check_storage_syntax(storage: Storage) -> None:
    """Refuse a transfer syntax for stored files unless it has a lossless encoder."""
    if storage.syntax is None:
        return
    lossless = {encoder.uid: encoder.name for encoder in codecs.ENCODERS if not encoder.lossy}
    if storage.syntax not in lossless:
        choices = ", ".join(f"{uid} ({name})" for uid, name in lossless.items())
        raise CannotStart(f"The setting storage.syntax is not valid: expected {choices}")


def _check_rendition_syntaxes(storage: Storage) -> None:
    """Refuse a transfer syntax for renditions unless single frames can be converted to it."""
    names = {syntax.uid: syntax.name for syntax in (transfer_syntaxes.EXPLICIT, *codecs.ENCODERS)}
    for uid in storage.renditions:
        if uid not in names:
            choices = ", ".join(f"{known_uid} ({name})" for known_uid, name in names.items())
            raise CannotStart(f"The setting storage.renditions cannot have {uid}; choose {choices}")
