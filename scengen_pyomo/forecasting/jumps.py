"""A lasting jump in level, which learners that have never seen one follow too slowly."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .features import mean_of
from .past import Past

_FEWEST_ROWS, _MEAN_ROWS, _LEAST_NOISE = 3, 7, 0.2
_EVIDENCE, _LARGEST, _PRIOR = 5.0, 4.0, 16.0  # In standard deviations, and the prior in squares.


def jumps(targets: np.ndarray, centre: np.ndarray, past: Past) -> tuple[np.ndarray, np.ndarray]:
    """What to add to each forecast after a run of large errors on one side, and how sure that is.

    The step is believed as far as earlier such steps came true, so storms do not pass for jumps.
    """
    spread = 1.25 * mean_of(np.abs(targets - centre)[past.checked]) + 1e-9
    errors, centre = (targets - centre) / spread, centre / spread
    # Where most errors are nil, their mean size is no yardstick.
    noisy = pd.DataFrame(errors[past.checked]).abs().median().to_numpy() > _LEAST_NOISE
    runs = np.full((*errors.shape, 2), np.nan)
    for column in np.flatnonzero(noisy):
        there = ~np.isnan(errors[:, column])
        runs[there, column] = _run_means(errors[there, column], centre[there, column])
    missed, then = np.moveaxis(past.smoothed(runs, 1), 2, 0)
    # A new fit may have gone part of the way since.
    steps = np.clip(missed + then - centre, np.minimum(missed, 0), np.maximum(missed, 0))
    tried = np.where(np.isnan(errors), 0, steps)
    sums = np.cumsum([tried * np.nan_to_num(errors), tried**2], axis=1)
    products, squares = (past.smoothed(part, 1) + _PRIOR for part in sums)
    belief = np.clip(products / squares, 0, 1) * (missed != 0)
    return spread * belief * steps, belief


def _run_means(errors: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The latest means of both in the run that each error ends, or 0 if chance may have made it."""
    side, places = np.sign(errors) * (np.abs(errors) > 1), np.arange(len(errors))
    starts = np.maximum.accumulate(np.where(np.diff(side, prepend=9) != 0, places, 0))

    def mean(values: np.ndarray, since: np.ndarray) -> np.ndarray:
        sums = np.append(0, np.cumsum(values))
        return (sums[places + 1] - sums[since]) / (places - since + 1)

    lengths, since = places - starts + 1, np.maximum(starts, places - _MEAN_ROWS + 1)
    evidence = side * mean(np.clip(errors, -_LARGEST, _LARGEST), starts) * np.sqrt(lengths)
    sure = (lengths >= _FEWEST_ROWS) & (evidence > _EVIDENCE)
    return np.column_stack([mean(errors, since), mean(centre, since)]) * sure[:, None]
