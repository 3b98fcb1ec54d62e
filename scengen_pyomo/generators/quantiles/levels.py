"""How forecasters spell the level of a quantile: 0.1, "P10", "10%", "ETS-lo-80", "yhat_lower"."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from ...support.errors import DataError, listing

_NUMBER = r"(?P<number>\d*[.,]?\d+)"
_GAP = r"[-_ .=:]*"
_OWNER = r"(?:(?P<owner>.*?)[-_ .:]+)?"
_INTERVAL = re.compile(rf"{_OWNER}(?P<side>lo|hi)(?:wer|w|gh)?{_GAP}{_NUMBER}%?", re.IGNORECASE)
_MARKED = re.compile(rf"{_OWNER}(?:p|q|ql|quantile|percentile){_GAP}{_NUMBER}%?", re.IGNORECASE)
_PERCENT = re.compile(rf"{_OWNER}{_NUMBER} ?%")
_BARE = re.compile(rf"(?P<owner>){_NUMBER}")
_FRACTION = re.compile(r"(?P<owner>.+?)[-_ :]+(?P<number>0\.\d+)")
_WORD = re.compile(rf"{_OWNER}(?P<word>min|median|max)", re.IGNORECASE)
_ONE_DIGIT = re.compile(rf"{_OWNER}q{_GAP}(?P<number>[1-9])", re.IGNORECASE)
_WORDS = {"min": 0.0, "median": 0.5, "max": 1.0}
# Prophet's default interval holds 80%.
PROPHET = {"yhat_lower": 0.1, "yhat_upper": 0.9}
_DIGITS = 10  # So that 1 - 0.9 is the same level as 0.1.


class Level(NamedTuple):
    """A quantile's level, and the model or column that its label names, if any."""

    owner: str
    level: float


def read_levels(labels: Iterable[Hashable]) -> dict[Hashable, Level]:
    """The labels that spell a level. Their numbers are fractions, percentages or quartiles."""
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
    whole = _whole(numbers, any(level == 0.5 for _, level in found.values()))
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


def require_clear(levels: dict[Hashable, Level]) -> None:
    """Refuse labels such as Q1 to Q9, unless a level above the median shows what they count."""
    short = [label for label in levels if _ONE_DIGIT.fullmatch(str(label).strip())]
    if short and not any(0.5 < level < 1 for _, level in levels.values()):
        raise DataError(
            f"{listing(short, 4)} may count quartiles, deciles or percentiles. Rename each to its "
            "level, such as 0.25 or 'P25'."
        )


def _whole(numbers: dict[Hashable, re.Match[str]], has_median: bool) -> int:
    """The number that stands for the level 1. A stray label, such as a year, does not decide."""
    values = [_number(match) for match in numbers.values()]
    short = {_number(m) for label in numbers if (m := _ONE_DIGIT.fullmatch(str(label).strip()))}
    percentages = {value for value in values if 1 < value <= 100}
    if has_median and short == {1, 3} and percentages == {3}:
        return 4
    upper_fractions = {value for value in values if 0.5 < value < 1}
    return 100 if len(percentages) > len(upper_fractions) else 1


def _number(match: re.Match[str]) -> float:
    return float(match["number"].replace(",", "."))
