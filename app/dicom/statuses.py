"""DICOM status codes, and the code for each error. STOW-RS and DIMSE responses share them."""

from enum import Enum, auto

from app import errors

SUCCESS = 0x0000
OPTIONAL_ATTRIBUTES_NOT_SUPPORTED = 0x0001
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
_DUPLICATE_INVOCATION = 0x0210
UNRECOGNIZED_OPERATION = 0x0211
_RESOURCE_LIMITATION = 0x0213
OUT_OF_RESOURCES = 0xA700
UNABLE_TO_CALCULATE_MATCHES = 0xA701
UNABLE_TO_PERFORM_SUBOPERATIONS = 0xA702
UNKNOWN_DESTINATION = 0xA801
_DOES_NOT_MATCH_SOP_CLASS = 0xA900
WARNING = 0xB000
DOES_NOT_MATCH_SOP_CLASS_WARNING = 0xB007
_AZURE_ALREADY_EXISTS = 0xB00E  # 45070
_AZURE_BEING_CREATED = 0xB00F  # 45071
_CANNOT_UNDERSTAND = 0xC000
SYNTAX_NOT_SUPPORTED = 0xC122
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


class StoreOutcome(Enum):
    """What a peer's status for an instance means to its sender."""

    STORED = auto()
    WARNED = auto()
    """It is stored, with a warning."""
    ALREADY_HELD = auto()
    """The peer has an instance with this UID, and keeps that one."""
    MAY_PASS = auto()
    """It is not stored, and is worth sending again later."""
    WRONG_SYNTAX = auto()
    """It is not stored, and is worth sending again in another transfer syntax."""
    REFUSED = auto()


# Any other failure is a refusal (PS3.4 B.2.3, PS3.7 annex C, PS3.18 I.2.2).
_FAILURE_OUTCOMES = {
    PROCESSING_FAILURE: StoreOutcome.MAY_PASS,
    _DUPLICATE_INSTANCE: StoreOutcome.ALREADY_HELD,
    _DUPLICATE_INVOCATION: StoreOutcome.MAY_PASS,
    _RESOURCE_LIMITATION: StoreOutcome.MAY_PASS,
    **dict.fromkeys(range(OUT_OF_RESOURCES, OUT_OF_RESOURCES + 0x100), StoreOutcome.MAY_PASS),
    _AZURE_ALREADY_EXISTS: StoreOutcome.ALREADY_HELD,
    _AZURE_BEING_CREATED: StoreOutcome.MAY_PASS,
    SYNTAX_NOT_SUPPORTED: StoreOutcome.WRONG_SYNTAX,
}


def status_of(error: Exception, table: dict[type[Exception], int] = FAILURES) -> int:
    """Return the status for an error, by the most specific of its classes that is in the table."""
    if isinstance(error, errors.NoSuchFrames):
        return error.status
    for error_class in type(error).__mro__:
        if error_class in table:
            return table[error_class]
    return PROCESSING_FAILURE


def outcome_of_store(status: int) -> StoreOutcome:
    """Return what the status of a C-STORE response means."""
    if status == SUCCESS or is_warning(status):
        return outcome_of_warning(status)
    return outcome_of_failure(status)


def outcome_of_warning(reason: int) -> StoreOutcome:
    """Return what the Warning Reason of a stored instance means. It is 0 if there is none."""
    if outcome_of_failure(reason) == StoreOutcome.ALREADY_HELD:
        return StoreOutcome.ALREADY_HELD
    return StoreOutcome.STORED if reason == SUCCESS else StoreOutcome.WARNED


def outcome_of_failure(reason: int) -> StoreOutcome:
    """Return what a Failure Reason, or a status that is a failure, means."""
    return _FAILURE_OUTCOMES.get(reason, StoreOutcome.REFUSED)


def is_transient(failure: int) -> bool:
    """Tell whether a request that failed with this status is worth trying again."""
    return outcome_of_failure(failure) == StoreOutcome.MAY_PASS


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
