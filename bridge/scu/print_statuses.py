"""What a printer's statuses mean (PS3.4 H.4, and PS3.7 annex C)."""

# A full queue, or no room just now.
TRANSIENT = (0x0213, 0xC601, 0xC602, 0xC605)
# Warnings by their class, but they say that the images have not been printed.
EMPTY_PAGE = (0xB602, 0xB603)
# Failures for an attribute of the request; and with them, warnings that it was ignored or replaced.
ATTRIBUTE_REFUSED = (0x0105, 0x0106)
ATTRIBUTE_NOT_TAKEN = (*ATTRIBUTE_REFUSED, 0x0107, 0x0116)
# Warnings that an image has been shrunk or cropped.
IMAGE_ALTERED = (0xB604, 0xB609, 0xB60A)

_MEANINGS = {
    0x0105: "it does not know an attribute",
    0x0106: "a value is not one that it supports",
    0x0107: "it ignored an attribute",
    0x0110: "it failed to process the request",
    0x0116: "it replaced a value with its own",
    0x0120: "it needs an attribute that was not given",
    0xB600: "it does not allocate memory",
    0xB601: "it does not collate films",
    0xB604: "it shrank an image",
    0xB605: "it limited a density to its range",
    0xB609: "it cropped an image",
    0xB60A: "it decimated an image",
    0xC600: "the film session has no film",
    0xC603: "an image is larger than its box",
    0xC613: "the combined image is larger than its box",
    0xC616: "an earlier film has not been printed",
    **dict.fromkeys(EMPTY_PAGE, "it finds the page empty"),
    **dict.fromkeys(TRANSIENT, "it has no room just now"),
}


def describe(status: int) -> str:
    """Describe a status, such as "status B604, it shrank an image"."""
    description = f"status {status:04X}"
    return f"{description}, {_MEANINGS[status]}" if status in _MEANINGS else description
