"""Read the dose in a study's stored headers and performed steps, each by itself."""

import logging
from collections.abc import Callable, Iterator
from functools import partial

import orjson

from app.catalog import locator, patients
from app.catalog.records import StoredInstance
from app.catalog.repositories.orders import PerformedStep
from app.dicom.dose import sources
from app.dicom.dose.sources import Rank, Source
from app.dicom.header import Header
from app.services.archive import Archive

log = logging.getLogger(__name__)

_CACHED_BYTES_PER_EVENT = 4096
_CACHED_BYTES_PER_SLICE = 512


def read_instances(archive: Archive, instances: list[StoredInstance]) -> Iterator[Source]:
    """Yield the dose in each instance that has any. What has been read once is cached."""

    def read(instance: StoredInstance) -> Source | None:
        with archive.catalog.read() as connection:
            (text,) = locator.load_headers(connection, [instance])
        return _read_safely(instance.uid, lambda: sources.read_instance(Header(orjson.loads(text))))

    for instance in instances:
        key = (instance.file.identity, "dose", instance.amendments)
        if source := archive.cache.get_or_create(key, partial(read, instance), _cached_size):
            yield source


def read_steps(steps: list[PerformedStep], patient_ids: set[str]) -> Iterator[Source]:
    """Yield the dose in each step that has any, or a problem if the step is another patient's."""
    for step in steps:
        source = _read_safely(
            step.uid, partial(sources.read_performed_step, step.uid, Header(step.attributes))
        )
        if source is None:
            continue
        if patients.is_stranger(step.attributes, patient_ids):
            yield _problem_source(step.uid, "The step is of another Patient ID")
        else:
            yield source


def _cached_size(source: Source | None) -> int:
    if source is None:
        return 0
    events_size = _CACHED_BYTES_PER_EVENT * len(source.events)
    return events_size + _CACHED_BYTES_PER_SLICE * len(source.further_slices)


def _read_safely(uid: str, read: Callable[[], Source | None]) -> Source | None:
    """Read one object's dose, and turn an error into a problem.

    One object that is malformed in a new way must not cost its study's other exposures.
    """
    try:
        return read()
    except (ValueError, TypeError, AttributeError, LookupError, ArithmeticError) as error:
        reason = f"It is malformed, and reading it raised {type(error).__name__}"
        log.warning("Cannot read dose from %s. %s", uid, reason)
        return _problem_source(uid, reason)


def _problem_source(uid: str, reason: str) -> Source:
    """Return a source that has no dose, and only says why."""
    return Source(Rank.IMAGE, uid, modality="", problems=[reason])
