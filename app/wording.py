"""Words for people to read."""


def counted(number: int, noun: str) -> str:
    """Such as `1 study` or `2 studies`, for a noun with a regular plural."""
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{number} {noun if number == 1 else plural}"
