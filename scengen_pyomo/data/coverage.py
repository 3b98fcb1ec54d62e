"""How fully a series or a log covers the steps over which it is added up."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .slots import Slots
from .timestamps import DAY, HOUR, MONTH, WEEK, skipped_hours

_MOST_LINES_MISSED = 5  # Where more are expected, chance gives none less than once in 100.


def lacking_values(times: np.ndarray, own: int, slots: Slots) -> pd.DataFrame:
    """For each slot, how many values it lacks in "all", and how many "beyond" the series' ends.

    The calendar has a value every `own` seconds, but only on the weekdays and at the times of day
    that ever occur.
    """
    times, months = np.unique(times), Slots("year", MONTH)
    present = np.unique(slots.of(times))
    places, bounds, unit = times, slots.wall(np.r_[present, present + 1]), own
    if by_month := own % MONTH == 0:
        places, bounds, unit = months.of(places), months.of(bounds), own // MONTH
    # Both what there is and what is due are counted in own steps from the first time.
    have = np.rint((places - places[0]) / unit)
    first, end = np.ceil((bounds - places[0]) / unit).astype(np.int64).reshape(2, -1)
    due = np.concatenate([np.arange(*span) for span in zip(first, end, strict=True)])
    lacking = due[~np.isin(due, have)]
    wall = places[0] + lacking * unit
    wall = months.wall(wall) if by_month else wall
    expected = slots.has_slot(wall)
    if own <= DAY and np.ptp(times) >= WEEK:
        expected &= np.isin(wall % WEEK // DAY, times % WEEK // DAY)
    if own < DAY <= np.ptp(times):
        expected &= np.isin(lacking % (DAY // own), have % (DAY // own))
    if own <= HOUR:
        expected[expected] = ~skipped_hours(wall[expected])
    beyond = (lacking < 0) | (lacking > have[-1])
    counts = pd.DataFrame({"all": expected, "beyond": expected & beyond})
    return counts.groupby(slots.of(wall)).sum().reindex(present, fill_value=0)


def cut_ends(times: np.ndarray, of_row: np.ndarray, own: int, slots: Slots) -> np.ndarray:
    """A log's first or last slot, if it has no line for a stretch in which the others have many."""
    others = len(np.unique(of_row)) - 1
    if not others or slots.step < DAY:
        return of_row[:0]
    since, until = times - slots.wall(of_row), slots.wall(of_row + 1) - times
    cut = []
    for slot, margin in ((of_row.min(), since), (of_row.max(), until)):
        missed = np.sum(margin + own <= margin[of_row == slot].min()) / others
        if missed > _MOST_LINES_MISSED:
            cut.append(slot)
    return np.array(cut, dtype=of_row.dtype)
