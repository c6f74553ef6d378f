"""Make the DICOM file that goes out for a stored instance.

The stored bytes are sent as they are if that will do. Otherwise `rewriting` changes the file as it
is read.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from app.catalog.records import StoredInstance, Target
from app.dicom import amendments, part10, transfer_syntaxes
from app.dicom.amendments import AmendmentStep
from app.dicom.dataset import Bulk
from app.dicom.json_model import Attributes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Unconvertible
from app.services.archive import Archive
from app.services.retrieval import instance_files
from app.services.retrieval.instance_files import Content
from app.services.retrieval.options import RetrievalOptions as RetrievalOptions
from app.services.retrieval.rewriting import Rewriter


@dataclass(frozen=True)
class OutgoingInstance:
    """An instance as it goes out."""

    target: Target
    """Its UIDs, which are new if it is anonymized, compressed with loss, resized, or in part."""
    sop_class: str
    data_set: Content
    """The bare data set, as C-STORE sends it."""
    file: Content
    """The data set with a Part 10 header."""


def default_syntaxes(stored: StoredInstance) -> list[TransferSyntax]:
    """Return the syntaxes to try, in order, for a caller who names none (PS3.18 8.7.3.4)."""
    stored_syntax = stored.file.syntax
    return [stored_syntax] if stored_syntax.lossy else [transfer_syntaxes.EXPLICIT, stored_syntax]


def original(archive: Archive, stored: StoredInstance) -> OutgoingInstance:
    """Return the very bytes that are stored, which need not begin with a Part 10 header."""
    data_set = _stored_bytes(archive, stored, start=stored.file.data_start)
    file = _stored_bytes(archive, stored, start=0)
    return OutgoingInstance(stored.target, stored.sop_class, data_set, file)


class Retrieval:
    """Prepares the outgoing instances of one request."""

    def __init__(self, archive: Archive, changes: RetrievalOptions | None = None) -> None:
        self._archive = archive
        self._options = changes or RetrievalOptions()
        self._rewriter = Rewriter(archive, self._options)

    @property
    def archive(self) -> Archive:
        return self._archive

    def preferred_syntaxes(self, stored: StoredInstance) -> list[TransferSyntax]:
        """Return the syntaxes to send an instance in, the best first: as asked, or as stored."""
        requested_syntax = self._options.syntax
        if requested_syntax is None or requested_syntax == stored.file.syntax:
            return [stored.file.syntax]
        return [requested_syntax, stored.file.syntax]

    def prepare(
        self, stored: StoredInstance, syntaxes: Iterable[TransferSyntax]
    ) -> OutgoingInstance:
        """Return an instance in the first of the syntaxes that it can be converted to.

        If there is none, this raises the reason why the first syntax cannot be had.
        """
        if self._options.anonymize:
            self._check_can_be_anonymized(stored)
        refusals = []
        for syntax in syntaxes:
            try:
                return self._in_syntax(stored, syntax)
            except Unconvertible as refusal:
                refusals.append(refusal)
        if refusals:
            raise refusals[0]
        raise Unconvertible("No transfer syntax is acceptable")

    def _in_syntax(self, stored: StoredInstance, syntax: TransferSyntax) -> OutgoingInstance:
        """Return an instance in one syntax, as stored if possible. Raises `Unconvertible`."""
        options = self._options
        corrections = self._corrections_of(stored)
        data_set_size = stored.file.size - stored.file.data_start
        needs_padding = options.even_length and data_set_size % 2 == 1
        is_edited = (
            corrections
            or options.anonymize
            or options.frames
            or options.size
            or options.without_bulk
            or options.charset is not None
        )
        if syntax == stored.file.syntax and not is_edited and not needs_padding:
            return _as_stored(self._archive, stored)

        rewrite = self._rewriter.plan(stored, syntax, corrections, needs_padding)
        target = self._rewriter.new_target(rewrite)

        def read_data_set() -> Iterator[bytes]:
            return self._rewriter.read(rewrite)

        def read_file() -> Iterator[bytes]:
            yield part10.encode_file_meta(
                stored.sop_class,
                target.instance or "",
                syntax.uid,
                settings=self._archive.settings.dicom,
            )
            yield from read_data_set()

        data_set = Content(syntax, read_data_set)
        return OutgoingInstance(target, stored.sop_class, data_set, Content(syntax, read_file))

    def _corrections_of(self, stored: StoredInstance) -> list[tuple[AmendmentStep, Attributes]]:
        """Return the corrections that change this instance's header, each with its values."""
        if stored.amendments is None or self._options.as_received:
            return []
        as_received = instance_files.header_of(self._archive, replace(stored, amendments=None))
        return list(
            amendments.changes_to(as_received.attributes, amendments.load_steps(stored.amendments))
        )

    def _check_can_be_anonymized(self, stored: StoredInstance) -> None:
        """Refuse an instance that may name its patient elsewhere than in its attributes."""
        header = instance_files.header_of(self._archive, stored)
        pixels = instance_files.layout_of(self._archive, stored).pixels
        if header.text("BurnedInAnnotation").upper() == "YES":
            obstacle = "is marked as having burned-in annotation"
        elif pixels and pixels.embedded_overlay:
            obstacle = "has an overlay embedded in its pixels"
        elif "EncapsulatedDocument" in header:
            obstacle = "is an encapsulated document"
        else:
            return
        raise Unconvertible(f"Cannot anonymize an instance that {obstacle}")


def _as_stored(archive: Archive, stored: StoredInstance) -> OutgoingInstance:
    """Return the stored bytes, with a Part 10 header put in front if they came without one."""
    unchanged = original(archive, stored)
    if stored.file.has_meta:
        return unchanged
    header = part10.encode_file_meta(
        stored.sop_class, stored.uid, stored.file.syntax.uid, settings=archive.settings.dicom
    )
    file = _stored_bytes(archive, stored, start=stored.file.data_start, header=header)
    return replace(unchanged, file=file)


def _stored_bytes(
    archive: Archive, stored: StoredInstance, start: int, header: bytes = b""
) -> Content:
    """Return `header`, followed by the stored file from the offset `start` to its end."""
    body = Bulk(start, stored.file.size - start)

    def read_range(first: int, stop: int) -> Iterator[bytes]:
        with instance_files.open_file(archive, stored) as file:
            yield header[first:stop]
            yield from part10.read_bulk(file, body, max(first - len(header), 0), stop - len(header))

    return Content.ranged(stored.file.syntax, len(header) + body.length, read_range)
