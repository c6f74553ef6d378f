"""DICOM status codes, and the code for each error. STOW-RS and DIMSE responses share them."""

from app import errors

SUCCESS = 0x0000
_INVALID_ATTRIBUTE_VALUE = 0x0106
PROCESSING_FAILURE = 0x0110
_DUPLICATE_INSTANCE = 0x0111
NO_SUCH_INSTANCE = 0x0112
INVALID_ARGUMENT = 0x0115
CLASS_CONFLICT = 0x0119
CLASS_NOT_SUPPORTED = 0x0122
NO_SUCH_ACTION = 0x0123
NOT_AUTHORIZED = 0x0124
DUPLICATE_TRANSACTION = 0x0131
UNRECOGNIZED_OPERATION = 0x0211
OUT_OF_RESOURCES = 0xA700
UNABLE_TO_CALCULATE_MATCHES = 0xA701
UNABLE_TO_PERFORM_SUBOPERATIONS = 0xA702
UNKNOWN_DESTINATION = 0xA801
_DOES_NOT_MATCH_SOP_CLASS = 0xA900
WARNING = 0xB000
_CANNOT_UNDERSTAND = 0xC000
CANCELLED = 0xFE00
PENDING = 0xFF00
PENDING_WITHOUT_SOME_KEYS = 0xFF01

# Optional attributes not supported, attribute list error, and attribute value out of range.
_OTHER_WARNINGS = (0x0001, 0x0107, 0x0116)
_MAX_COMMENT_LENGTH = 64

FAILURES: dict[type[Exception], int] = {
    errors.Conflict: _INVALID_ATTRIBUTE_VALUE,
    errors.Duplicate: _DUPLICATE_INSTANCE,
    errors.WrongClass: CLASS_NOT_SUPPORTED,
    errors.LimitExceeded: OUT_OF_RESOURCES,
    errors.Unavailable: OUT_OF_RESOURCES,
    errors.Unidentified: _DOES_NOT_MATCH_SOP_CLASS,
    errors.BadRequest: _DOES_NOT_MATCH_SOP_CLASS,
    errors.Unreadable: _CANNOT_UNDERSTAND,
    # The standard leaves the rest of the Cxxx range to the implementation.
    errors.NoDataSet: 0xC001,
    errors.Forbidden: 0xC002,
}

# For N-CREATE and N-SET (PS3.7 10.1), where anything else is a processing failure.
STEP_FAILURES: dict[type[Exception], int] = {
    errors.BadRequest: _INVALID_ATTRIBUTE_VALUE,
    errors.Duplicate: _DUPLICATE_INSTANCE,
    errors.NotFound: NO_SUCH_INSTANCE,
    errors.Forbidden: NOT_AUTHORIZED,
}


def status_of(error: Exception, table: dict[type[Exception], int] = FAILURES) -> int:
    """Return the status for an error, by the most specific of its classes that is in the table."""
    if isinstance(error, errors.NoSuchFrames):
        return error.status
    for error_class in type(error).__mro__:
        if error_class in table:
            return table[error_class]
    return PROCESSING_FAILURE


def is_transient(failure: int) -> bool:
    """Tell whether a store that failed with this status is worth trying again."""
    is_out_of_resources = failure >> 8 == OUT_OF_RESOURCES >> 8  # any A7xx
    return is_out_of_resources or failure == PROCESSING_FAILURE


def is_pending(status: int) -> bool:
    return status in (PENDING, PENDING_WITHOUT_SOME_KEYS)


def is_warning(status: int) -> bool:
    """Tell whether a status is a warning: any Bxxx, or one of a few others (PS3.7 annex C)."""
    return status >> 12 == WARNING >> 12 or status in _OTHER_WARNINGS


def error_comment(error: Exception | str) -> str:
    """Fit an error's message to Error Comment (0000,0902): 64 plain ASCII characters."""
    comment = "".join(char if " " <= char <= "~" and char != "\\" else "?" for char in str(error))
    if len(comment) > _MAX_COMMENT_LENGTH:
        return comment[: _MAX_COMMENT_LENGTH - 3] + "..."
    return comment
