"""Convert values between UCUM units, allowing for the ways in which devices misspell them."""

import re
from itertools import product
from typing import TypeAlias

_Sizes: TypeAlias = dict[str, float]
"""The units of one dimension, in lower case and without separators, each with its size."""

_PREFIXES = {"": 1, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "k": 1e3}


def _with_prefixes(unit: str, prefixes: str, power: int = 1) -> _Sizes:
    """Return a unit by itself and with each of the one-letter prefixes."""
    return {prefix + unit: _PREFIXES[prefix] ** power for prefix in ("", *prefixes)}


def _products(left: _Sizes, right: _Sizes) -> _Sizes:
    """Return the units of the product of two dimensions, such as `mgycm`."""
    return {first + second: left[first] * right[second] for first, second in product(left, right)}


_DOSE = _with_prefixes("gy", "dcmu")
_LENGTH = _with_prefixes("m", "cmu")
_AREA = _with_prefixes("m2", "cm", power=2)
_CURRENT = _with_prefixes("a", "mu")
_SECONDS = _with_prefixes("s", "mu")
_DIMENSIONS: tuple[_Sizes, ...] = (
    _DOSE,
    _LENGTH,
    _AREA,
    _CURRENT,
    _products(_DOSE, _LENGTH),
    _products(_DOSE, _AREA),
    _products(_CURRENT, _SECONDS),
    _SECONDS | {"sec": 1, "min": 60, "h": 3600},
    _with_prefixes("sv", "mu"),
    _with_prefixes("v", "k"),
    _with_prefixes("g", "k"),
    _with_prefixes("w", "k"),
    _with_prefixes("pa", "k"),
    {"n": 1, "dan": 10},
    {"mm/s": 1},
    {"cel": 1},
    {"%": 1},
    {"deg": 1, "°": 1, "rad": 57.29577951308232},
    {"/s": 1, "1/s": 1, "s-1": 1, "hz": 1},
    {"mgy/mas": 1},
    {"": 1, "1": 1},
)
# Words that say what is counted, and are no part of the unit.
_ANNOTATIONS = re.compile(r"\{.*?\}|pulses?|frames?|events?|x-ray sources?|ratio|no units?")
_STARTS_WITH_DOSE = re.compile(r"[dcmun]?(gy|sv)")
# Respells the two micro signs and the raised 2, and deletes separators.
_PLAIN_SPELLING = str.maketrans("µμ²", "uu2", " .*·×^")


def convert(value: float, unit: str, to: str) -> float | None:
    """Convert a value from `unit`. Return None if that is unknown or is of another dimension."""
    from_unit = _normalize(unit)
    to_unit = _normalize(to)
    sizes = next(dimension for dimension in _DIMENSIONS if to_unit in dimension)
    if from_unit not in sizes:
        return None
    return round_off(value * sizes[from_unit] / sizes[to_unit])


def is_dose_unit(unit: str) -> bool:
    """Tell whether a unit is the gray or the sievert, or a product of one, such as `mGy.cm`."""
    return bool(_STARTS_WITH_DOSE.match(_normalize(unit)))


def round_off(value: float) -> float:
    """Round to 12 significant digits, which removes the noise of binary arithmetic."""
    return float(f"{value:.12g}")


def _normalize(unit: str) -> str:
    return _ANNOTATIONS.sub("", unit.lower()).translate(_PLAIN_SPELLING)
