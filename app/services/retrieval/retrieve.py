"""Give out stored objects and their metadata. Every protocol uses `find` and `Retrieval`."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from app import __version__
from app.catalog import locator
from app.catalog.records import Selection, StoredInstance, Target
from app.dicom import (
    amendments,
    dataset,
    frame_extraction,
    normal_forms,
    part10,
    transfer_syntaxes,
    writer,
)
from app.dicom.amendments import Step
from app.dicom.dataset import Bulk, DataSet
from app.dicom.frame_extraction import Extract
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes
from app.dicom.transfer_syntaxes import Syntax
from app.dicom.uids import UID
from app.errors import BadRequest, Forbidden, NotFound, Unconvertible
from app.imaging import transcode
from app.imaging.stack import Stack
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.retrieval import instance_files
from app.services.retrieval.instance_files import Content, Trial
from app.services.stored_files.parsing import parsed

_HEADERS_AT_ONCE = 50


def locate(archive: Archive, caller: Caller, target: Target, to: str = "") -> list[StoredInstance]:
    """Like `find`, for a caller who takes them for retrieved as soon as they are found."""
    found = find(archive, caller, target, to)
    record(archive, caller, found, described(to))
    return found


def find(
    archive: Archive, caller: Caller, target: Target, to: str = "", kind: audit.Kind = audit.SENT
) -> list[StoredInstance]:
    """The instances at a target; at least one. Everything that is given out starts from these.

    A refusal is audited here. What becomes of the instances is for `record` to say.
    """
    try:
        caller.require(Right.RETRIEVE)
        if not caller.may_see(target.study):
            raise Forbidden(f"{caller.name} is limited to other studies")
        is_named = all(map(UID.fullmatch, target.uids))
        found = locator.within(archive.catalog, target, caller.view) if is_named else []
        if not found:
            raise NotFound(f"The archive has no {target}")
    except (Forbidden, NotFound) as refusal:
        cause = "refused" if isinstance(refusal, Forbidden) else "not found"
        detail = ", ".join(filter(None, [described(to), cause]))
        archive.trail.record(caller, kind, target.study, detail, failed=True)
        raise
    return found


def record(
    archive: Archive,
    caller: Caller,
    instances: Sequence[StoredInstance],
    detail: str = "",
    failed: bool = False,
    kind: audit.Kind = audit.SENT,
) -> None:
    """Audit a retrieval, under the patient whose each study was when it was read."""
    for study, patient in {each.target.study: each.patient for each in instances}.items():
        archive.trail.record(caller, kind, study, detail, failed, patient.id if patient else None)


def described(to: str = "", anonymized: bool = False) -> str:
    return ", ".join(filter(None, [to and f"to {to}", "anonymized" if anonymized else ""]))


def version_of(archive: Archive, served: StoredInstance, number: int) -> StoredInstance:
    with archive.catalog.read() as connection:
        versions = locator.versions(connection, [served.uid]).get(served.uid, [])
    if found := next((each for each in versions if each.version == number), None):
        return found
    raise NotFound(f"Instance {served.uid} has versions 1 to {len(versions)}")


def select(
    archive: Archive, caller: Caller, selection: Selection, to: str = ""
) -> list[StoredInstance]:
    """Like `locate`, for lists of UIDs or a patient; there may be none."""
    found = find_selected(archive, caller, selection)
    record(archive, caller, found, described(to))
    return found


def find_selected(archive: Archive, caller: Caller, selection: Selection) -> list[StoredInstance]:
    """Like `find`, for lists of UIDs or a patient; there may be none."""
    caller.require(Right.RETRIEVE)
    patient_id = str(normal_forms.term("LO", selection.patient_id))
    issuer = selection.issuer and str(normal_forms.term("LO", selection.issuer))
    with archive.catalog.read() as connection:
        if issuer is None and not (selection.studies or selection.series or selection.instances):
            issuers = locator.issuers(connection, patient_id)
            if len(issuers) > 1 and "" not in issuers:
                raise BadRequest("Several patients have this ID; give IssuerOfPatientID")
            issuer = min(issuers, default="")
        found = locator.selected(
            connection, replace(selection, patient_id=patient_id, issuer=issuer), caller.view
        )
    return [each for each in found if caller.may_see(each.target.study)]


def fingerprint(instances: Sequence[StoredInstance], *variant: str) -> str:
    """A value that changes whenever what is served for the instances does."""
    parts = [__version__, *variant, *(each.file.identity for each in instances)]
    parts += sorted({each.amendments.decode() for each in instances if each.amendments})
    parts += {"in doubt" for each in instances if each.is_in_doubt}  # which changes its pseudonym
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


def metadata(archive: Archive, instances: Sequence[StoredInstance]) -> Iterator[bytes]:
    """Each header as DICOM JSON, with each BulkDataURI a path within its instance."""
    for start in range(0, len(instances), _HEADERS_AT_ONCE):
        with archive.catalog.read() as connection:
            headers = locator.headers(connection, instances[start : start + _HEADERS_AT_ONCE])
        yield from headers


def default_syntaxes(stored: StoredInstance) -> list[Syntax]:
    """What a caller gets who names no syntax, the first that can be had (PS3.18 8.7.3.4)."""
    held = stored.file.syntax
    return [held] if held.lossy else [transfer_syntaxes.EXPLICIT, held]


@dataclass(frozen=True)
class Copy:
    """An instance as it goes out."""

    target: Target
    """Its own UIDs, which are new if it is anonymized or lossy."""
    sop_class: str
    data_set: Content
    file: Content
    """The same with a Part 10 header."""


@dataclass(frozen=True)
class Changes:
    anonymize: bool = False
    charset: str | None = None
    """A value of Specific Character Set."""
    quality: int = transcode.DEFAULT_QUALITY
    frames: Extract | None = None
    without_bulk: bool = False
    as_received: bool = False
    """Leave out the study's corrections."""
    syntax: Syntax | None = None
    """When sending, what to convert to if that can be done."""
    even_length: bool = False
    """DIMSE needs this, and a file with an odd value in it has to be rewritten for it."""


def original(archive: Archive, stored: StoredInstance) -> Copy:
    """The very bytes that are kept, which need not begin with a Part 10 header."""
    data_set = _from_file(archive, stored, b"", stored.file.data_start)
    return Copy(stored.target, stored.sop_class, data_set, _from_file(archive, stored, b"", 0))


class Retrieval:
    """The copies for one request."""

    def __init__(self, archive: Archive, changes: Changes | None = None) -> None:
        self._archive = archive
        self._changes = changes or Changes()
        self._trial = Trial()

    def preferred(self, stored: StoredInstance) -> list[Syntax]:
        return list(dict.fromkeys(filter(None, [self._changes.syntax, stored.file.syntax])))

    def copy(self, stored: StoredInstance, wanted: Iterable[Syntax]) -> Copy:
        """In the first of the syntaxes that can be had. If none can, the first one's reason."""
        if self._changes.anonymize:
            self._check_anonymous(stored)
        refusals = []
        for syntax in wanted:
            try:
                return self._in_syntax(stored, syntax)
            except Unconvertible as refusal:
                refusals.append(refusal)
        raise refusals[0] if refusals else Unconvertible("No transfer syntax is acceptable")

    def _in_syntax(self, stored: StoredInstance, syntax: Syntax) -> Copy:
        archive, changes, held = self._archive, self._changes, stored.file
        corrections = self._corrections(stored)
        is_edited = corrections or changes.anonymize or changes.frames or changes.without_bulk
        is_odd = changes.even_length and (held.size - held.data_start) % 2
        if syntax == held.syntax and not (is_edited or is_odd) and changes.charset is None:
            kept = original(archive, stored)
            if held.has_meta:
                return kept
            header = part10.header(stored.sop_class, stored.uid, syntax.uid)
            return replace(kept, file=_from_file(archive, stored, header, held.data_start))
        stack = instance_files.stack(archive, stored)
        if stack and changes.frames:
            stack = stack.only(changes.frames.indices)
        converts = self._converts(stored, stack, syntax)
        target, derived_uid, extract_uid = stored.target, None, ""
        if changes.frames:
            extract_uid = archive.deidentifier.uid(f"{held.sha256} {changes.frames}")
            target = replace(target, instance=extract_uid)
        if converts and syntax.lossy:
            derived_uid = archive.deidentifier.uid(f"{held.sha256} {syntax.uid} {changes.quality}")
            target = replace(target, instance=derived_uid)
        if changes.anonymize:
            uids = (target.study, target.series, target.instance)
            study, series, instance = (uid and archive.deidentifier.uid(uid) for uid in uids)
            target = Target(study, series, instance, target.category)

        def read() -> Iterator[bytes]:
            with (
                instance_files.open_file(archive, stored) as file,
                parsed(archive, file) as (_, data_set, plain),
                archive.incoming.scratch() as scratch,
            ):
                if stack and converts:
                    data_set = transcode.convert(data_set, stack, syntax, changes.quality, scratch)
                elif stack and (
                    changes.frames or (is_odd and not stack.is_native and not stack.is_video)
                ):
                    data_set = transcode.repack(data_set, stack)
                if stack and syntax != held.syntax:
                    data_set = transcode.with_native_icons(data_set, stack, plain)
                if changes.frames:
                    data_set = frame_extraction.apply(data_set, changes.frames, extract_uid)
                if derived_uid:
                    data_set = transcode.as_derived(data_set, derived_uid)
                corrected = amendments.in_data_set(data_set, corrections, archive.charset)
                edited = self._edited(corrected, stored)
                yield from writer.encode(edited, syntax, partial(part10.read_bulk, plain))

        return _written(target, stored.sop_class, syntax, read)

    def _corrections(self, stored: StoredInstance) -> list[tuple[Step, Attributes]]:
        if stored.amendments is None or self._changes.as_received:
            return []
        received = instance_files.header(self._archive, replace(stored, amendments=None))
        return list(amendments.changes(received.attributes, amendments.load(stored.amendments)))

    def _converts(self, stored: StoredInstance, stack: Stack | None, syntax: Syntax) -> bool:
        """Whether the frames have to be decoded to reach the syntax. Raises if they cannot be."""
        held = stored.file.syntax
        if syntax == held:
            return False
        if syntax not in transcode.TARGETS:
            raise Unconvertible(f"There is no encoder for the transfer syntax {syntax.name}")
        if self._changes.without_bulk:
            return False
        if stack is None and (not transfer_syntaxes.is_known(held.uid) or "JPIP" in held.name):
            raise Unconvertible(f"There is no decoder for the transfer syntax {held.name}")
        if stack is None or not transcode.is_needed(stack, syntax):
            return False
        transcode.check(stack, syntax, as_one_value=True)
        transcode.check_loss(self._trial.run(stack, range(stack.pixels.frames)), syntax)
        return True

    def _edited(self, data_set: DataSet, stored: StoredInstance) -> DataSet:
        if self._changes.without_bulk:
            data_set = frame_extraction.without_bulk(data_set)
        if self._changes.anonymize:
            patient = Patient("") if stored.is_in_doubt else stored.patient
            data_set = self._archive.deidentifier.apply(data_set, patient)
        if (label := self._changes.charset) is None:
            return data_set
        try:
            return dataset.recoded(data_set, self._archive.charset, label)
        except UnicodeEncodeError as error:
            raise Unconvertible(f"Its text cannot be written in {label or 'ASCII'}") from error

    def _check_anonymous(self, stored: StoredInstance) -> None:
        header = instance_files.header(self._archive, stored)
        pixels = instance_files.layout_of(self._archive, stored).pixels
        faults = {
            "is marked as having burned-in annotation": header.text("BurnedInAnnotation").upper()
            == "YES",
            "has an overlay embedded in its pixels": pixels and pixels.embedded_overlay,
            "is an encapsulated document": "EncapsulatedDocument" in header,
        }
        if fault := next((what for what, applies in faults.items() if applies), None):
            raise Unconvertible(f"Cannot anonymize an instance that {fault}")


def _written(
    target: Target, sop_class: str, syntax: Syntax, read: Callable[[], Iterator[bytes]]
) -> Copy:
    def read_file() -> Iterator[bytes]:
        yield part10.header(sop_class, target.instance or "", syntax.uid)
        yield from read()

    return Copy(target, sop_class, Content(syntax, read), Content(syntax, read_file))


def _from_file(archive: Archive, stored: StoredInstance, header: bytes, start: int) -> Content:
    body = Bulk(start, stored.file.size - start)

    def read_range(first: int, stop: int) -> Iterator[bytes]:
        with instance_files.open_file(archive, stored) as file:
            yield header[first:stop]
            yield from part10.read_bulk(file, body, max(first - len(header), 0), stop - len(header))

    return Content.ranged(stored.file.syntax, len(header) + body.length, read_range)
