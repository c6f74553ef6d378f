"""The DICOM status for each error. STOW-RS failure reasons and DIMSE responses share it."""

from app import errors

SUCCESS = 0x0000
PROCESSING_FAILURE = 0x0110
NO_SUCH_INSTANCE = 0x0112
INVALID_ARGUMENT = 0x0115
CLASS_CONFLICT = 0x0119
CLASS_NOT_SUPPORTED = 0x0122
NO_SUCH_ACTION = 0x0123
NOT_AUTHORIZED = 0x0124
DUPLICATE_TRANSACTION = 0x0131
UNRECOGNIZED_OPERATION = 0x0211
OUT_OF_RESOURCES = 0xA700
CANNOT_COUNT = 0xA701
CANNOT_SEND = 0xA702
UNKNOWN_DESTINATION = 0xA801
WARNING = 0xB000
CANCELLED = 0xFE00
PENDING = 0xFF00
PENDING_WITHOUT_SOME_KEYS = 0xFF01

FAILURES: dict[type[Exception], int] = {
    errors.Conflict: 0x0106,
    errors.Duplicate: 0x0111,
    errors.WrongClass: 0x0122,
    errors.LimitExceeded: 0xA700,
    errors.Unavailable: 0xA700,
    errors.Unidentified: 0xA900,
    errors.BadRequest: 0xA900,
    errors.Unreadable: 0xC000,
    errors.NoDataSet: 0xC001,
    errors.Forbidden: 0xC002,
}


# For N-CREATE and N-SET (PS3.7 10.1), where anything else is a processing failure.
STEP_FAILURES: dict[type[Exception], int] = {
    errors.BadRequest: 0x0106,
    errors.Duplicate: 0x0111,
    errors.NotFound: NO_SUCH_INSTANCE,
    errors.Forbidden: NOT_AUTHORIZED,
}


def status_of(error: Exception, table: dict[type[Exception], int] = FAILURES) -> int:
    if isinstance(error, errors.NoSuchFrames):
        return error.status
    known = (table[kind] for kind in type(error).__mro__ if kind in table)
    return next(known, PROCESSING_FAILURE)


def may_pass(failure: int) -> bool:
    """Whether a store that failed so is worth trying again."""
    return failure >> 8 == OUT_OF_RESOURCES >> 8 or failure == PROCESSING_FAILURE


def is_pending(status: int) -> bool:
    return status in (PENDING, PENDING_WITHOUT_SOME_KEYS)


def is_warning(status: int) -> bool:
    """PS3.7 annex C."""
    return status >> 12 == 0xB or status in (0x0001, 0x0107, 0x0116)


def comment_on(error: Exception | str) -> str:
    """The error's message, fitted to Error Comment (0000,0902): 64 plain ASCII characters."""
    text = "".join(c if " " <= c <= "~" and c != "\\" else "?" for c in str(error))
    return text if len(text) <= 64 else text[:61] + "..."
