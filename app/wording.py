"""Phrase things for messages that people read."""


def counted(number: int, noun: str) -> str:
    """Return a phrase such as `1 study` or `2 studies`. The noun must have a regular plural."""
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{number} {noun if number == 1 else plural}"
