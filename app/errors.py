"""Define the errors that the archive can explain to its user.

A message names the cause and, where there is one, the remedy. Messages about stored objects reach
the logs, so they hold UIDs and never a name or a patient ID. `app.web.problems` maps these errors
to HTTP and `app.dicom.statuses` maps them to DICOM status codes. The first line of a mapped
error's docstring is printed in the conformance statement.
"""


class FilmroomError(Exception):
    """Anything that the archive can explain to its user."""


class CannotStart(FilmroomError):
    """The settings, the ports or the catalog do not let the archive run."""


class BadRequest(FilmroomError):
    """A query, a parameter or a request body is malformed."""


class Unauthenticated(FilmroomError):
    """A credential is needed, and there is none or it is no good."""


class Forbidden(FilmroomError):
    """The caller may not do this."""


class NotFound(FilmroomError):
    """The archive holds no such thing."""


class NotAcceptable(FilmroomError):
    """The thing exists, but not in any form that the caller accepts."""


class Unconvertible(NotAcceptable):
    """An object cannot be decoded, or cannot take the form asked for. It still comes as stored."""


class NoSuchFrames(Unconvertible):
    """A frame-level retrieval that cannot be met, with its status from PS3.4 table Y.4-1."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class InUse(FilmroomError):
    """The name is taken, or the thing is not in a state that allows this."""


class UnsupportedMedia(FilmroomError):
    """The request body has a type that the archive does not take."""


class RangeNotSatisfiable(FilmroomError):
    """A byte range starts past the end of the value."""

    def __init__(self, size: int) -> None:
        super().__init__(f"The range starts past the end of the value, which has {size} bytes")
        self.size = size


class LimitExceeded(FilmroomError):
    """The input passes a limit that a setting can raise."""

    def __init__(self, what: str, setting: str, value: int) -> None:
        super().__init__(f"{what} passes the limit limits.{setting} = {value}")


class Refused(FilmroomError):
    """One object cannot be stored. Its sender keeps it, and others sent with it are unaffected."""


class Unreadable(Refused):
    """The object is cut short or malformed."""


class NotDicom(Unreadable):
    """The bytes are not a DICOM object at all."""


class Skipped(NotDicom):
    """A file on a disc is not an object and was not meant to be one, so nothing is lost."""


class NoDataSet(Unreadable):
    """A request to store came with nothing to store."""


class Unidentified(Refused):
    """The object lacks a UID that the archive needs, or was sent to the wrong place."""


class WrongClass(Refused):
    """The object's SOP class does not belong where it was sent."""


class Conflict(Refused):
    """The object contradicts what the archive knows about its study or series."""


class Duplicate(Refused):
    """Other content is held under the object's SOP Instance UID."""


class Unavailable(FilmroomError):
    """The disk or the catalog cannot serve just now. The same request may work later."""


class OutOfSpace(Unavailable):
    """The disk is full, or down to its floor."""


class Unreachable(Unavailable):
    """The bucket does not answer as it should, which says nothing about the files in it."""


class FileWithheld(Unavailable):
    """The bucket has the file but withholds it, as when the file is in cold storage."""


class CatalogCorrupt(Unavailable):
    """The catalog's own file is damaged. It has to be restored or rebuilt."""


class NotJournaled(Unavailable):
    """A change is committed to the catalog, but its entry is not yet written to the journal."""


class JournalDiverged(Unavailable):
    """A location has journal entries that the catalog lacks, so nothing may be written there."""


class PeerFailed(FilmroomError):
    """Another DICOM node cannot be reached, turned the archive away, or broke off."""


class PeerRefused(PeerFailed):
    """Another node answered a request, and with a failure."""


class NotOffered(PeerRefused):
    """Another node does not offer this service at all."""


class Damaged(FilmroomError):
    """A stored file is missing or is not what the catalog recorded."""
