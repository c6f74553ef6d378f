"""/api/v1/trash: what has been deleted, until it is restored or purged."""

from app.catalog.repositories.trash import TRASH, Trashed
from app.services.preservation import bucket_versions, trash
from app.web.api.dependencies import Admin, Context, CurrentArchive
from app.web.api.paging import Page, Paging, get_record, list_records
from app.web.api.parameters import PatientFilter, RecordId, SinceFilter, StudyFilter
from app.web.api.route import management_router, problem_responses

router = management_router("/trash", "Trash")


class TrashEntryPage(Page):
    items: list[Trashed]


@router.get("", operation_id="listTrash", summary="List the trash", response_description="A page.")
def list_trash(
    archive: CurrentArchive,
    caller: Admin,
    paging: Paging,
    study: StudyFilter = None,
    patient_id: PatientFilter = None,
    since: SinceFilter = None,
) -> TrashEntryPage:
    """The newest first."""
    rows = list_records(archive, caller, TRASH, paging, since, study=study, patient_id=patient_id)
    return TrashEntryPage.of(rows, paging)


@router.get(
    "/{id}",
    operation_id="getTrashEntry",
    summary="Get a trash entry",
    response_description="The entry.",
)
def get_trash_entry(archive: CurrentArchive, caller: Admin, entry_id: RecordId) -> Trashed:
    """As it is in the list."""
    return get_record(archive, caller, TRASH, entry_id)


@router.post(
    "/{id}/restore",
    operation_id="restoreFromTrash",
    summary="Restore from the trash",
    response_description="What is back.",
    responses=problem_responses(409),
)
def restore_from_trash(archive: CurrentArchive, caller: Admin, entry_id: RecordId) -> Trashed:
    """Brings back every version, and the study's corrections. It is 409 if the UIDs have since
    been used for another patient.
    """
    return trash.restore(archive, caller, entry_id)


@router.delete(
    "/{id}",
    operation_id="purgeFromTrash",
    summary="Purge from the trash",
    status_code=204,
    response_description="It is gone from the archive.",
    responses=problem_responses(409),
)
def purge_from_trash(context: Context, caller: Admin, entry_id: RecordId) -> None:
    """Removes the entry's files for good. A versioned bucket keeps them as noncurrent versions,
    and then a `Warning` header says so.
    """
    trash.purge(context.archive, caller, entry_id)
    for warning in bucket_versions.purge_warnings(context.archive):
        context.archive.notify_operator(warning)
        context.warn(warning)
