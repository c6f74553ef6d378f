"""C-STORE (PS3.4 B)."""

from collections.abc import Iterator
from contextlib import contextmanager

from app.dicom import part10, statuses
from app.errors import FilmroomError, NotDicom, WrongClass
from app.services.archive import Archive, Caller
from app.services.ingest import Intake, Outcome
from app.storage.spool import Spool
from bridge.link import Link
from bridge.messages import Message


class Reception:
    """Spools an object as its fragments come. A refusal has to wait for the last of them."""

    def __init__(self, archive: Archive, caller: Caller, request: Message) -> None:
        self.spool: Spool | None = None
        self.error: FilmroomError | None = None
        uids = request.sop_class[:64], request.sop_instance[:64]
        with self._noting_failure():
            if request.sop_class != request.context.sop_class:
                raise WrongClass("Its SOP class is not that of its presentation context")
            self.spool = archive.incoming.spool()
            self.spool.write(part10.header(*uids, request.context.syntax.uid, caller.name))

    def write(self, chunk: memoryview) -> None:
        with self._noting_failure():
            if self.spool:
                self.spool.write(chunk)

    def close(self) -> None:
        with self._noting_failure():
            if self.spool:
                self.spool.close()

    def discard(self) -> None:
        if self.spool:
            self.spool.discard()
        self.spool = None

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except FilmroomError as error:
            self.error = error
            self.discard()


def store(archive: Archive, caller: Caller, link: Link, request: Message) -> None:
    outcomes: list[Outcome] = []
    with Intake(archive, caller, outcomes.append) as intake:
        spool, error = None, None
        if isinstance(reception := request.data, Reception):
            reception.close()
            spool, error = reception.spool, reception.error
        if spool:
            intake.add(spool, "C-STORE")
        else:
            error = error or NotDicom("The request has no data set")
            intake.refuse("C-STORE", error, request.sop_class, request.sop_instance)
    if error := outcomes[0].error:
        raise error
    link.respond(request, statuses.SUCCESS)
