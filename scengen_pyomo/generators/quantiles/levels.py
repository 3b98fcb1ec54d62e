"""How forecasters spell the level of a quantile: 0.1, "P10", "10%", "ETS-lo-80", "yhat_lower"."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

_NUMBER = r"(?P<number>\d*[.,]?\d+)"
_GAP = r"[-_ .=:]*"
_OWNER = r"(?:(?P<owner>.*?)[-_ .:]+)?"
_INTERVAL = re.compile(rf"{_OWNER}(?P<side>lo|hi)(?:wer|w|gh)?{_GAP}{_NUMBER}%?", re.IGNORECASE)
_MARKED = re.compile(rf"{_OWNER}(?:p|q|ql|quantile|percentile){_GAP}{_NUMBER}%?", re.IGNORECASE)
_PERCENT = re.compile(rf"{_OWNER}{_NUMBER} ?%")
_BARE = re.compile(rf"(?P<owner>){_NUMBER}")
_FRACTION = re.compile(r"(?P<owner>.+?)[-_ :]+(?P<number>0\.\d+)")
_WORD = re.compile(rf"{_OWNER}(?P<word>min|median|max)", re.IGNORECASE)
_WORDS = {"min": 0.0, "median": 0.5, "max": 1.0}
# Prophet's default interval holds 80%.
PROPHET = {"yhat_lower": 0.1, "yhat_upper": 0.9}
_DIGITS = 10  # So that 1 - 0.9 is the same level as 0.1.


class Level(NamedTuple):
    """A quantile's level, and the model or column that its label names, if any."""

    owner: str
    level: float


def read_levels(labels: Iterable[Hashable]) -> dict[Hashable, Level]:
    """The labels that spell a level. Numbers are percentages if one of them is above 1."""
    found, numbers = {}, {}
    for label in labels:
        text = str(label).strip()
        if text in PROPHET:
            found[label] = Level("yhat", PROPHET[text])
        elif match := _INTERVAL.fullmatch(text):
            width = _number(match) / (100 if _number(match) >= 1 else 1)
            side = -1 if match["side"].lower() == "lo" else 1
            found[label] = Level(match["owner"] or "", (1 + side * width) / 2)
        elif match := _MARKED.fullmatch(text) or _BARE.fullmatch(text) or _FRACTION.fullmatch(text):
            numbers[label] = match
        elif match := _PERCENT.fullmatch(text):
            found[label] = Level(match["owner"] or "", _number(match) / 100)
        elif match := _WORD.fullmatch(text):
            found[label] = Level(match["owner"] or "", _WORDS[match["word"].lower()])
    whole = 100 if any(_number(match) > 1 for match in numbers.values()) else 1
    for label, match in numbers.items():
        # Three digits, as in q025 and q975, leave out a decimal point.
        thousandths = match.re is _MARKED and re.fullmatch(r"(?!100)\d{3}", match["number"])
        found[label] = Level(
            match["owner"] or "", _number(match) / (1000 if thousandths else whole)
        )
    return {
        label: Level(owner, round(level, _DIGITS))
        for label, (owner, level) in found.items()
        if 0 <= level <= 1
    }


def _number(match: re.Match[str]) -> float:
    return float(match["number"].replace(",", "."))
