"""Find the instances that a caller asks for, and audit their retrieval.

Every protocol starts with `find` or `find_selected`, and then hands the instances to `outgoing`.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from app import __version__
from app.catalog import locator
from app.catalog.batches import in_batches
from app.catalog.records import Selection, StoredInstance, Target
from app.dicom import normal_forms
from app.dicom.uids import UID
from app.errors import BadRequest, Forbidden, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right

_HEADERS_AT_ONCE = 50


def find(
    archive: Archive,
    caller: Caller,
    target: Target,
    to: str = "",
    kind: audit.Kind = audit.SENT,
    on_miss: Callable[[], object] | None = None,
) -> list[StoredInstance]:
    """Return the instances of a study, a series or one instance. Raises `NotFound` if none.

    A refusal is audited here, with `to` as the destination. What becomes of the instances is
    audited by `audit_retrieval`. If there are none, `on_miss` may fetch them before a second look.
    """
    try:
        caller.require(Right.RETRIEVE)
        if not caller.may_see(target.study):
            raise Forbidden(f"{caller.name} is limited to other studies")
        has_valid_uids = all(map(UID.fullmatch, target.uids))
        instances = (
            locator.instances_in(archive.catalog, target, caller.view) if has_valid_uids else []
        )
        if not instances and on_miss and has_valid_uids:
            on_miss()
            instances = locator.instances_in(archive.catalog, target, caller.view)
        if not instances:
            raise NotFound(f"The archive has no {target}")
    except (Forbidden, NotFound) as refusal:
        cause = "refused" if isinstance(refusal, Forbidden) else "not found"
        detail = f"{audit_detail(to)}, {cause}" if to else cause
        archive.audit_trail.record(caller, kind, target.study, detail, failed=True)
        raise
    return instances


def find_selected(archive: Archive, caller: Caller, selection: Selection) -> list[StoredInstance]:
    """Return the instances that lists of UIDs or a Patient ID select. There may be none.

    A Patient ID with no issuer means the only patient who has it, or else the one whose issuer is
    empty. If there are several and each has an issuer, it is refused.
    """
    caller.require(Right.RETRIEVE)
    patient_id = str(normal_forms.normalize("LO", selection.patient_id))
    issuer = selection.issuer
    if issuer:
        issuer = str(normal_forms.normalize("LO", issuer))
    has_uids = selection.studies or selection.series or selection.instances
    with archive.catalog.read() as connection:
        if issuer is None and not has_uids:
            issuers = locator.issuers_of(connection, patient_id)
            if len(issuers) > 1 and "" not in issuers:
                raise BadRequest("Several patients have this ID; give IssuerOfPatientID")
            issuer = min(issuers, default="")  # the only one, or else the empty one
        normalized = replace(selection, patient_id=patient_id, issuer=issuer)
        instances = locator.select_instances(connection, normalized, caller.view)
    return [instance for instance in instances if caller.may_see(instance.target.study)]


def find_and_audit(
    archive: Archive, caller: Caller, target: Target, to: str = ""
) -> list[StoredInstance]:
    """Return what `find` does, and audit the instances as retrieved at once."""
    instances = find(archive, caller, target, to)
    audit_retrieval(archive, caller, instances, audit_detail(to))
    return instances


def find_selected_and_audit(
    archive: Archive, caller: Caller, selection: Selection, to: str = ""
) -> list[StoredInstance]:
    """Return what `find_selected` does, and audit the instances as retrieved at once."""
    instances = find_selected(archive, caller, selection)
    audit_retrieval(archive, caller, instances, audit_detail(to))
    return instances


def audit_retrieval(
    archive: Archive,
    caller: Caller,
    instances: Sequence[StoredInstance],
    detail: str = "",
    failed: bool = False,
    kind: audit.Kind = audit.SENT,
) -> None:
    """Audit a retrieval: one event for each study, under the patient it had when it was found."""
    patients_by_study = {instance.target.study: instance.patient for instance in instances}
    for study_uid, patient in patients_by_study.items():
        patient_id = patient.id if patient else None
        archive.audit_trail.record(caller, kind, study_uid, detail, failed, patient_id)


def audit_detail(to: str = "", anonymized: bool = False) -> str:
    """Return the detail of a retrieval's audit event, such as "to PACS2, anonymized"."""
    parts = []
    if to:
        parts.append(f"to {to}")
    if anonymized:
        parts.append("anonymized")
    return ", ".join(parts)


def version_of(archive: Archive, served: StoredInstance, number: int) -> StoredInstance:
    """Return one version of an instance, counted from 1, or raise `NotFound`."""
    with archive.catalog.read() as connection:
        versions = locator.versions_of(connection, [served.uid]).get(served.uid, [])
    for version in versions:
        if version.version == number:
            return version
    raise NotFound(f"Instance {served.uid} has versions 1 to {len(versions)}")


def fingerprint(instances: Sequence[StoredInstance], *variant: str) -> str:
    """Return a value, for ETags and caches, that changes whenever what is served does."""
    parts = [__version__, *variant]
    parts += [instance.file.identity for instance in instances]
    corrections = {instance.amendments.decode() for instance in instances if instance.amendments}
    parts += sorted(corrections)
    if any(instance.is_in_doubt for instance in instances):
        parts.append("in doubt")  # a study in doubt is anonymized under another pseudonym
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


def metadata(archive: Archive, instances: Sequence[StoredInstance]) -> Iterator[bytes]:
    """Yield each header as DICOM JSON, with each BulkDataURI a path within its instance."""
    for batch in in_batches(instances, _HEADERS_AT_ONCE):
        with archive.catalog.read() as connection:
            headers = locator.load_headers(connection, batch)
        yield from headers
