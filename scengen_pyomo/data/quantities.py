"""Tell amounts, which add up, from rates such as prices, which do not."""

from __future__ import annotations

import re
from collections.abc import Hashable

import pandas as pd

from .families import family_of
from .timeline import name_words

NOT_ADDED = "not_added_up"  # The key in a pivoted frame's `attrs` that lists such values.

_TOTAL = r"\b((sub)?total|sum|summe|gesamt)"
_RATE = r"(price|preis|\bprix|\bprecio|\brate|\btariff|\bper)s?\b"
_AMOUNT = r"\b(qty|quantity|units|count|sold|sales|revenue|turnover|amount|menge|anzahl|umsatz)\b"


def is_named_rate(name: Hashable) -> bool:
    """Whether the name is like "unit price", and unlike "total price"."""
    words = name_words(family_of(name))
    return bool(re.search(_RATE, words)) and not re.search(_TOTAL, words)


def is_named_amount(name: Hashable) -> bool:
    return bool(re.search(f"{_TOTAL}|{_AMOUNT}", name_words(name))) and not is_named_rate(name)


def not_added(frame: pd.DataFrame) -> list[Hashable]:
    """The numeric columns that a pivot took as rates or descriptions."""
    marked = frame.attrs.get(NOT_ADDED, ())
    numbers = frame.select_dtypes(["integer", "floating"])
    return [name for name in numbers if name in marked or family_of(name) in marked]
