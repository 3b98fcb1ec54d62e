"""Each row of a series placed in a period, and at a step within it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import DataError, option
from . import clocks
from .stamps import DAY, HOUR
from .timeline import Timeline

PERIODS = {"day": DAY, "week": 7 * DAY}
_MONDAY = 4 * DAY  # The first of 1970.
_USUAL_STEPS = np.array([60, 300, 600, 900, 1800, HOUR, DAY])
_STEP_WORDS = {"hour": "1h", "hourly": "1h", "day": "1D", "daily": "1D", "half hour": "30min"}


@dataclass(frozen=True, eq=False)
class Slots:
    """Slots are steps of the wall clock, counted from a Monday's midnight."""

    of_row: np.ndarray
    start: np.ndarray  # Each row's start on the wall clock, in seconds since 1970.
    step: int
    own_step: int  # The series' own, which may be finer.
    per_period: int

    def wall(self, slots: np.ndarray) -> np.ndarray:
        return slots * self.step + _MONDAY


def find_slots(line: Timeline, period: str, step: Any) -> Slots:
    distinct = np.unique(line.wall)
    own = _own_step(distinct) if len(distinct) > 1 else DAY
    size = own if step is None else _seconds(step)
    if PERIODS[period] % size:
        raise DataError(
            f"A {period} does not divide into steps of {duration(size)}. Folding needs a series "
            f"with a regular step, or one to average over, as in {option('step', '1h')}."
        )
    if size < own and not (np.diff(distinct) <= size).any() and len(distinct) > 1:
        raise DataError(
            f"The series has a value every {duration(own)}, so it has none for steps of "
            f"{duration(size)}. Give a longer step, or none."
        )
    start = line.wall - own * line.marks_ends
    # A logger's 00:59:58 belongs to 01:00.
    slack = min(own, size, HOUR) // 20
    of_row = ((start + slack - _MONDAY) // size).astype(np.int64)
    return Slots(of_row, start, size, own, PERIODS[period] // size)


def skipped_by_clocks(slots: Slots, line: Timeline, blank: np.ndarray) -> np.ndarray:
    """The slots that have no row, or a `blank` one, because the clocks went forward."""
    present, first = np.unique(slots.of_row, return_index=True)
    filled = ~np.isin(present, blank)
    present, first = present[filled], first[filled]
    before = np.flatnonzero((np.diff(present) - 1) * slots.step == HOUR)
    if line.offset is not None:
        before = before[np.diff(line.offset[first])[before] == HOUR]
    elif len(before):
        before = before[clocks.skipped(slots.wall(present[before] + 1))]
    return (present[before, None] + 1 + np.arange(HOUR // slots.step)).ravel()


def duration(length: int) -> str:
    units = ((DAY, "day"), (HOUR, "hour"), (60, "minute"), (1, "second"))
    size, unit = next((size, unit) for size, unit in units if length % size == 0)
    return counted(length // size, unit)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def _own_step(distinct: np.ndarray) -> int:
    """The commonest distance. Of a series that turns finer partway, the coarser."""
    gaps = np.diff(distinct)
    usual = _USUAL_STEPS[np.abs(np.log(gaps[:, None] / _USUAL_STEPS)).argmin(axis=1)]
    gaps = np.where(np.abs(gaps / usual - 1) < 0.1, usual, gaps)
    sizes, counts = np.unique(gaps, return_counts=True)
    commonest = sizes[np.argmax(counts)]
    for size in sizes[(sizes > commonest) & (sizes <= HOUR) & np.isin(sizes, _USUAL_STEPS)][::-1]:
        breaks = np.flatnonzero(np.r_[True, gaps != size, True])
        if (np.diff(breaks).max() - 1) * size >= DAY - size:
            return int(size)
    return int(commonest)


def _seconds(step: Any) -> int:
    length = 0.0
    if isinstance(step, str):
        text = step.strip().lower()
        text = _STEP_WORDS.get(text, re.sub(r"(?<![a-z])d$", "D", text))
        text = text if text[:1].isdigit() else f"1{text}"
        try:
            length = pd.Timedelta(text).total_seconds()
        except ValueError:
            length = 0
    elif isinstance(step, timedelta | np.timedelta64 | pd.offsets.Tick):
        length = pd.Timedelta(step).total_seconds()
    if not length >= 1 or length % 1:
        raise DataError(f"step must be a length of time, such as '1h' or '30min', not {step!r}.")
    return int(length)
