"""Phrase things for messages that people read."""


def counted(number: int, noun: str) -> str:
    """Return a phrase such as `1 study` or `2 studies`. The noun must have a regular plural."""
    if noun.endswith("y"):
        plural = f"{noun[:-1]}ies"
    else:
        plural = f"{noun}es" if noun.endswith("ch") else f"{noun}s"
    return f"{number} {noun if number == 1 else plural}"
