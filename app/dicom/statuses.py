"""The DICOM status for each error. STOW-RS failure reasons and DIMSE responses share it."""

from app import errors

SUCCESS = 0x0000
PROCESSING_FAILURE = 0x0110
UNRECOGNIZED_OPERATION = 0x0211

FAILURES: dict[type[Exception], int] = {
    errors.Conflict: 0x0106,
    errors.Duplicate: 0x0111,
    errors.WrongClass: 0x0122,
    errors.LimitExceeded: 0xA700,
    errors.Unavailable: 0xA700,
    errors.Unidentified: 0xA900,
    errors.Unreadable: 0xC000,
    errors.Forbidden: 0xC002,
}


def status_of(error: Exception) -> int:
    known = (FAILURES[kind] for kind in type(error).__mro__ if kind in FAILURES)
    return next(known, PROCESSING_FAILURE)


def comment_on(error: Exception) -> str:
    """The error's message, fitted to Error Comment (0000,0902): 64 plain ASCII characters."""
    text = "".join(c if " " <= c <= "~" and c != "\\" else "?" for c in str(error))
    return text if len(text) <= 64 else text[:61] + "..."
