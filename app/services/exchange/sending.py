"""Send instances to a peer, at once or in a job. The jobs that `routing` plans run here too."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypedDict, cast

from app.catalog import locator
from app.catalog.records import Hidden, Selection, StoredInstance, Target
from app.catalog.repositories import job_queue
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.rejections import REJECTIONS, RejectionState
from app.dicom import sop_classes, transfer_syntaxes
from app.dicom.uids import UID
from app.errors import BadRequest, Forbidden, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import outdated_copies, peers
from app.services.exchange.deliveries import record_deliveries
from app.services.exchange.network import Delivery, Networks
from app.services.jobs import Stopped, Unfinished
from app.services.retrieval import retrieve
from app.services.retrieval.outgoing import RetrievalOptions
from app.wording import counted

SEND = "send"
"""The kind of job that sends a study, a series, an instance or non-patient objects.

Its payload is a `Target`, with a category by its name.
"""


class ForwardPayload(TypedDict):
    """What a route's job is to send, and in what form."""

    study: str | None
    syntax: str | None
    """The UID of the transfer syntax to convert to."""
    anonymize: bool
    instances: list[str]


class _SendResult(TypedDict, total=False):
    """What the attempts of a job have done so far."""

    sent: int
    warned: int
    """How many of those the peer took with a warning, or had already. Absent if none."""
    lossy: int
    """How many of those went as lossy copies, under new UIDs. Absent if none."""
    failed: dict[str, str | None]
    """The cause of each instance's last failure, by its UID."""
    refused: list[str]
    """The UIDs of the failures that will not pass. Absent if none."""


def choose_target(
    archive: Archive,
    caller: Caller,
    study: str | None = None,
    series: str | None = None,
    instance: str | None = None,
    category: str | None = None,
) -> Target:
    """Return what a request to send names.

    With no study, that is one non-patient object by its UID, or all those of a category.
    """
    caller.require(Right.SEND)
    if study is not None:
        if category is not None:
            raise BadRequest("A category's objects are in no study; name one or the other")
        return Target(study, series, instance)
    if series is not None or (instance is None and category is None):
        raise BadRequest("Name a study, or else a non-patient instance or a category of them")
    if category is not None:
        return Target(instance=instance, category=sop_classes.category_named(category))
    if instance and UID.fullmatch(instance):
        with archive.catalog.read() as connection:
            versions = locator.versions_of(connection, [instance]).get(instance)
        if versions and versions[0].target.category:
            return versions[0].target
    raise NotFound(
        f"The archive has no non-patient instance {instance}; for a patient's, name its study too"
    )


def send_now(
    archive: Archive,
    networks: Networks,
    caller: Caller,
    title: str,
    target: Target,
    progress: Callable[[int, int], object],
) -> list[Delivery]:
    """Send now, and return what became of each instance.

    `progress` is told how many of how many instances have been tried.
    """
    caller.require(Right.SEND)
    destination = peers.get_destination(archive, title)
    instances = _find(archive, caller, target, title)
    outgoing = networks.to(destination).send(archive, destination, instances, RetrievalOptions())
    deliveries = []
    for delivery in record_deliveries(archive, caller, instances, outgoing, title):
        deliveries.append(delivery)
        progress(len(deliveries), len(instances))
    return outdated_copies.fail_outdated(archive, networks, destination, instances, deliveries)


def send_later(archive: Archive, caller: Caller, title: str, target: Target) -> Job:
    """Add a job that sends a study, a series, an instance or non-patient objects to a peer."""
    caller.require(Right.SEND)
    _check_sendable(archive, caller, title, target)
    payload = {"study": target.study, "series": target.series, "instance": target.instance}
    if target.category:
        payload["category"] = target.category.name
    job = archive.catalog.write(
        lambda connection: job_queue.add(connection, SEND, payload, title, key=None)
    )
    archive.audit_trail.record(
        caller, audit.REQUESTED, target.study, f"job {job.id}: send to {title}"
    )
    return job


def resend_corrected(archive: Archive, caller: Caller, correction_id: int) -> list[Job]:
    """Add jobs that send what a correction's batch has changed to the peers that it lists."""
    caller.require(Right.ADMINISTER)
    with archive.catalog.read() as connection:
        requested = CORRECTIONS.first(connection, id=correction_id)
        if requested is None:
            raise NotFound(f"There is no correction {correction_id}")
        batch = CORRECTIONS.find(connection, batch=requested.batch)
    sends: list[tuple[str, Target]] = []
    for correction in batch:
        # A series whose move has been undone is back in the study that it came from.
        is_back = correction.undone_at and correction.source
        target = Target(correction.source if is_back else correction.study, correction.series)
        sends += [(title, target) for title in correction.peers or ()]
    sends = list(dict.fromkeys(sends))
    for title, target in sends:  # first, so that a refusal leaves no jobs behind
        _check_sendable(archive, caller, title, target)
    return [send_later(archive, caller, title, target) for title, target in sends]


def run_send(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run a send job or a route's job.

    A later attempt sends only what failed for a cause that may pass. A retry by hand starts the
    count of attempts anew, and sends what was refused too.
    """
    caller = Caller(f"job {job.id}", protocol="job")
    so_far = cast(_SendResult, job.result)
    instances = _instances_of(archive, caller, job)
    refusals = {}
    if failures := so_far.get("failed"):
        if job.attempts > 1:
            refusals = {uid: failures[uid] for uid in so_far.get("refused", ())}
        due_uids = failures.keys() - refusals.keys()
        instances = [instance for instance in instances if instance.uid in due_uids]
    options = _options_for(job)
    destination = peers.get_destination(archive, job.peer)

    outgoing = networks.to(destination).send(archive, destination, instances, options)
    deliveries: list[Delivery] = []
    try:
        for delivery in record_deliveries(
            archive, caller, instances, outgoing, job.peer, options.anonymize
        ):
            deliveries.append(delivery)
    except Stopped:  # the result shows what has gone, and a retry sends the rest
        answered_uids = {delivery.uid for delivery in deliveries}
        for instance in instances:
            if instance.uid not in answered_uids:
                deliveries.append(Delivery(instance.uid, "It was cancelled", may_pass=True))
        job.result.update(_add_up(so_far, refusals, deliveries))
        raise
    if not options.anonymize:
        deliveries = outdated_copies.fail_outdated(
            archive, networks, destination, instances, deliveries
        )
    if _is_forward(job):
        deliveries = outdated_copies.fail_ineffective_notes(archive, destination, deliveries)

    result = _add_up(so_far, refusals, deliveries)
    if causes := list(result["failed"].values()):
        raise Unfinished(
            f"{counted(len(causes), 'instance')} could not be sent. The first: {causes[0]}",
            dict(result),
            may_pass=any(delivery.may_pass for delivery in deliveries),
            retry_after=max((delivery.retry_after or 0 for delivery in deliveries), default=None),
        )
    # The old values may have reached the peer after the new ones, which another job has sent.
    if _is_forward(job) and deliveries and _were_corrected_since(archive, caller, job, instances):
        raise Unfinished("The study was corrected on its way", dict(result), may_pass=True)
    return dict(result)


def _add_up(
    so_far: _SendResult, refusals: dict[str, str | None], deliveries: Sequence[Delivery]
) -> _SendResult:
    """Return a job's result after an attempt, which has left out the earlier `refusals`."""
    failed = [delivery for delivery in deliveries if delivery.failure]
    result = _SendResult(
        sent=so_far.get("sent", 0) + len(deliveries) - len(failed),
        failed=refusals | {delivery.uid: delivery.failure for delivery in failed},
    )
    if warned := so_far.get("warned", 0) + sum(delivery.warned for delivery in deliveries):
        result["warned"] = warned
    lossy_copies = [each for each in deliveries if each.is_lossy_copy and not each.failure]
    if lossy := so_far.get("lossy", 0) + len(lossy_copies):
        result["lossy"] = lossy
    if refused := [*refusals, *(delivery.uid for delivery in failed if not delivery.may_pass)]:
        result["refused"] = refused
    return result


def _check_sendable(archive: Archive, caller: Caller, title: str, target: Target) -> None:
    """Refuse an unknown peer, and a target that the caller cannot retrieve."""
    peers.get_destination(archive, title)
    _find(archive, caller, target, title)


def _find(archive: Archive, caller: Caller, target: Target, title: str) -> list[StoredInstance]:
    """Return a target's instances, or raise `NotFound`. A category alone stands for all of it."""
    if target.category is None or target.instance is not None:
        return retrieve.find(archive, caller, target, title)
    caller.require(Right.RETRIEVE)
    if not caller.may_see(None):
        raise Forbidden(f"{caller.name} is limited to studies")
    with archive.catalog.read() as connection:
        non_patient = locator.all_instances_of_study(connection, None)
    instances = [
        each for each in non_patient if each.target.category == target.category and not each.hidden
    ]
    if not instances:
        raise NotFound(f"The archive has no {target.category.name}")
    return sorted(instances, key=lambda instance: instance.id)


def _is_forward(job: Job) -> bool:
    """Tell whether a job is a route's, and so has a `ForwardPayload`."""
    return "instances" in job.order


def _options_for(job: Job) -> RetrievalOptions:
    """Return how a job's instances are converted. Only a route's job asks for any conversion."""
    syntax_uid = job.order.get("syntax")
    syntax = transfer_syntaxes.by_uid(syntax_uid) if syntax_uid else None
    return RetrievalOptions(anonymize=job.order.get("anonymize", False), syntax=syntax)


def _target_of(job: Job) -> Target:
    """Return what a send job is to send."""
    fields = dict(job.order)
    if name := fields.get("category"):
        fields["category"] = sop_classes.category_named(name)
    return Target(**fields)


def _instances_of(archive: Archive, caller: Caller, job: Job) -> list[StoredInstance]:
    """Return a job's instances as they are now.

    A route skips what has been held, rejected or deleted since. It does send an active rejection
    note, although that is hidden.
    """
    if not _is_forward(job):
        return _find(archive, caller, _target_of(job), job.peer)
    uids = tuple(cast(ForwardPayload, job.order)["instances"])
    seeing_hidden = replace(caller, view=Hidden.ANY)
    instances = retrieve.find_selected(archive, seeing_hidden, Selection(instances=uids))
    with archive.catalog.read() as connection:
        rejections = REJECTIONS.find(connection, note=uids, state=RejectionState.ACTIVE)
    note_uids = {rejection.note for rejection in rejections}
    return [instance for instance in instances if not instance.hidden or instance.uid in note_uids]


def _were_corrected_since(
    archive: Archive, caller: Caller, job: Job, sent: Sequence[StoredInstance]
) -> bool:
    """Tell whether any instance now has other corrections than those that it was sent with."""
    current = {instance.uid: instance for instance in _instances_of(archive, caller, job)}
    return any(
        instance.uid in current and current[instance.uid].amendments != instance.amendments
        for instance in sent
    )
