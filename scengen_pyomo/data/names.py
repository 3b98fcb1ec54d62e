"""Names and labels that are the same to a reader, though they are spelt differently."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from ..support.errors import listing, notice

_HARD_SPACES = dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f"), " ")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_PLAINER = _HARD_SPACES | _INVISIBLE
_WORD = re.compile(r"[^\W\d_]{3}")  # In a shorter code, such as Aa or mW, case has a meaning.


def plain_text(text: str) -> str:
    """The text as it would be typed: composed accents, plain spaces, and nothing invisible."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAINER))


def _caseless(text: str) -> str:
    return " ".join(plain_text(text).casefold().split())


@lru_cache(maxsize=2**16)
def _loose(name: str) -> str:
    letters = unicodedata.normalize("NFKD", _caseless(name.replace("_", " ")))
    return re.sub("[\u0300-\u036f]", "", letters)


class Matcher:
    """Finds the known name that differs from another at most in case, spaces and accents."""

    def __init__(self, known: Iterable[Hashable]) -> None:
        self._by_loose_name: dict[str, list[str]] = {}
        for name in dict.fromkeys(known):
            if isinstance(name, str):
                self._by_loose_name.setdefault(_loose(name), []).append(name)

    def match(self, name: Hashable) -> Hashable:
        """The closest such name. If there is none, or several are as close, `name` itself."""
        if not isinstance(name, str):
            return name
        alike = self._by_loose_name.get(_loose(name), [])
        for spelling in (str, plain_text, _caseless, _loose):
            if same := [other for other in alike if spelling(other) == spelling(name)]:
                return same[0] if len(same) == 1 else name
        return name


_matcher = lru_cache(maxsize=8)(Matcher)


def matching(name: Hashable, known: Iterable[Hashable]) -> Hashable:
    """As `Matcher.match`, for one name."""
    return _matcher(tuple(known)).match(name)


def kind_option(name: Hashable, kind: str) -> str:
    flag = f"{name}={kind}" if str(name).isidentifier() else f'"{name}={kind}"'
    return f"kinds={{{name!r}: {kind!r}}} (--kind {flag})"


def in_one_spelling(labels: pd.Series) -> pd.Series:
    """Give labels that differ only in case, spaces or encoding their commonest spelling."""
    codes, written = pd.factorize(labels)
    spellings, counts = written.tolist(), np.bincount(codes[codes >= 0])
    usual: dict[str, str] = {}
    changes: dict[str, str] = {}
    for place in np.argsort(-counts, kind="stable").tolist():
        label = spellings[place]
        if _WORD.search(label) and usual.setdefault(key := _caseless(label), label) != label:
            changes[label] = usual[key]
    if not changes:
        return labels
    notice(
        f"In column {labels.name!r}, read {listing(changes, 3)} as {listing(changes.values(), 3)}. "
        f"If they are different labels, say {kind_option(labels.name, 'label')}."
    )
    return labels.mask(labels.isin(list(changes)), labels.map(changes))
