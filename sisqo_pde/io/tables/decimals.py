"""Read numbers with a decimal point or a decimal comma, without guessing which it is."""

import math
import re
from collections.abc import Callable

import numpy as np

from sisqo_pde.errors import InputError

_SPELLINGS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in ((".", ","), (",", "."))
}
_WORDS = {".": "point", ",": "comma"}


def _value(text: str, mark: str) -> float | None:
    text = text.translate(_SPELLINGS)
    found = _PATTERNS[mark].fullmatch(text)
    if found is None:
        return None
    return float(text.replace(found["group"] or " ", "").replace(mark, "."))


def read_numbers(
    texts: list[str], place_of: Callable[[int], str], decimal: str | None, usual: str | None
) -> np.ndarray:
    """The values of cells, NaN for an empty one. `place_of(index)` opens an error message.

    The decimal mark is `decimal` if given, else the one that the numbers prove, else `usual`.
    """
    for mark in decimal or ".,":
        if (values := _plain(texts, mark, assumed=mark == (decimal or usual))) is not None:
            return values
    return np.array(_cell_by_cell(texts, place_of, decimal, usual))


def _plain(texts: list[str], mark: str, assumed: bool) -> np.ndarray | None:
    """The quick way, for finite numbers without thousands separators whose mark is certain."""
    joined = ";".join(texts)
    if re.search(rf"[^0-9eE;+\-{mark}]", joined) or joined.count(";") != len(texts) - 1:
        return None
    other = ".,".replace(mark, "")
    proofs = (mark in text and _value(text, other) is None for text in texts)
    if not (assumed or mark not in joined or any(proofs)):
        return None
    try:
        values = np.array([float(text or "nan") for text in joined.replace(",", ".").split(";")])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _cell_by_cell(
    texts: list[str], place_of: Callable[[int], str], decimal: str | None, usual: str | None
) -> list[float]:
    parsed = [(i, text, {m: _value(text, m) for m in ".,"}) for i, text in enumerate(texts)]
    mark, proof = decimal, f"decimal={decimal!r} was given"
    for index, text, values in parsed:
        fits = [m for m, value in values.items() if value is not None]
        if text and not (fits and math.isfinite(values[fits[0]] or 0)):
            raise InputError(f"{place_of(index)}: {_why_not(text)}")
        if len(fits) == 1 and mark is None:
            mark, proof = fits[0], f"{text!r} before it has a decimal {_WORDS[fits[0]]}"
        elif len(fits) == 1 and mark != fits[0]:
            raise InputError(
                f"{place_of(index)}: {text!r} has a decimal {_WORDS[fits[0]]}, but "
                f"{proof}. Use one decimal mark throughout."
            )
    mark = mark or usual
    for index, text, values in parsed:
        twofold = None not in values.values() and values["."] != values[","]
        # Taking the other mark for a thousands separator would risk a factor of 1000.
        if twofold and decimal is None and (mark is None or mark not in text):
            raise InputError(
                f"{place_of(index)}: {text!r} is {values['.']:g} with decimal points and "
                f"{values[',']:g} with decimal commas. Say which with decimal='.' or decimal=','."
            )
    chosen = (values[mark or "."] for _, _, values in parsed)
    return [math.nan if value is None else value for value in chosen]


def _why_not(text: str) -> str:
    if text.lower().lstrip("+-") in ("nan", "inf", "infinity") or _value(text, ".") is not None:
        return f"{text!r} is not a finite number. Leave the cell empty for a missing reading."
    return (
        f"{text!r} is not a number. Leave the cell empty for a missing reading, put units in the "
        "header, and leave out columns of text with columns=[...]."
    )
