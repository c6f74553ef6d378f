"""Convert from UCUM, and from the ways in which devices misspell it."""

import re
from itertools import product

_PREFIXES = {"": 1, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "k": 1e3}


def _scaled(atom: str, prefixes: str, power: int = 1) -> dict[str, float]:
    return {prefix + atom: _PREFIXES[prefix] ** power for prefix in ("", *prefixes)}


def _times(left: dict[str, float], right: dict[str, float]) -> dict[str, float]:
    return {a + b: left[a] * right[b] for a, b in product(left, right)}


_GRAY, _LENGTH, _AREA = _scaled("gy", "dcmu"), _scaled("m", "cmu"), _scaled("m2", "cm", 2)
_CURRENT, _SECONDS = _scaled("a", "mu"), _scaled("s", "mu")
# Each dimension's units, without case or separators, and their sizes.
_DIMENSIONS: tuple[dict[str, float], ...] = (
    _GRAY,
    _LENGTH,
    _AREA,
    _CURRENT,
    _times(_GRAY, _LENGTH),
    _times(_GRAY, _AREA),
    _times(_CURRENT, _SECONDS),
    _SECONDS | {"sec": 1, "min": 60, "h": 3600},
    _scaled("sv", "mu"),
    _scaled("v", "k"),
    _scaled("g", "k"),
    {"n": 1, "dan": 10},
    {"deg": 1, "°": 1, "rad": 57.29577951308232},
    {"/s": 1, "1/s": 1, "s-1": 1, "hz": 1},
    {"mgy/mas": 1},
    {"": 1, "1": 1},
)
_COUNTED = re.compile(r"\{.*?\}|pulses?|frames?|events?|x-ray sources?|ratio|no units?")
_RESPELT = str.maketrans("µμ²", "uu2", " .*·×^")


def convert(value: float, unit: str, to: str) -> float | None:
    """None if the unit is unknown, or is of another dimension."""
    ours, theirs = (_COUNTED.sub("", each.lower()).translate(_RESPELT) for each in (to, unit))
    sizes = next(each for each in _DIMENSIONS if ours in each)
    return rounded(value * sizes[theirs] / sizes[ours]) if theirs in sizes else None


def rounded(value: float) -> float:
    """Without the noise of binary arithmetic."""
    return float(f"{value:.12g}")
