"""Refuse settings that are each well formed, and yet cannot work."""

from app.dicom import charsets
from app.errors import CannotStart
from app.imaging import codecs
from app.services.archive import Archive


def check(archive: Archive) -> None:
    settings = archive.settings
    urls = settings.storage.url, *(each.url for each in settings.storage.copies)
    if settings.storage.endpoint and not any(urls):
        raise CannotStart("storage.endpoint needs storage.url")
    if settings.storage.commitment_waits_for_copies and not settings.storage.copies:
        raise CannotStart("storage.commitment_waits_for_copies needs a [[storage.copies]]")
    names = [archive.place.name, *archive.copy_names]
    for number, name in enumerate(names[1:]):
        is_within = any(f"{name}/".startswith(f"{each}/objects/") for each in names)
        if name == archive.place.name:
            raise CannotStart(
                f"The setting storage.copies.{number} needs a place of its own, and {name} is "
                "named as the archive's too. A copy is checked by running verify on its archive."
            )
        if names.count(name) > 1 or is_within:
            raise CannotStart(f"The setting storage.copies.{number} needs a place of its own")
    if charsets.codec_for(settings.fallback_charset) is None:
        raise CannotStart(f"The setting fallback_charset {charsets.EXPECTED}")
    for title, peer in settings.peers.items():
        if not charsets.is_known(peer.charset or ""):
            raise CannotStart(f"The setting peers.{title}.charset {charsets.EXPECTED}")
    if (named := settings.storage.syntax) is not None:
        lossless = {each.uid: each.name for each in codecs.ENCODERS if not each.lossy}
        if named not in lossless:
            listed = ", ".join(f"{uid} ({name})" for uid, name in lossless.items())
            raise CannotStart(f"The setting storage.syntax is not valid: expected {listed}")
