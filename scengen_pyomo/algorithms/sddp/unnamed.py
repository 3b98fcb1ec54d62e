"""Earlier stages for the variables that no stage names.

Such variables are decided last, so every constraint on them would stay open to the end, and the
state would grow with each stage. Most of them, like a level or a shortage, gain nothing by waiting.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.first_stage import RISK_PREFIX
from ...policies.horizon import Horizon


def early_stages(horizon: Horizon, last: int, guess: bool) -> tuple[dict[str, int], list[str]]:
    """The variables that can leave the `last` stage, with their stages, and the guesses among them.

    Nothing is lost where an equation settles a variable, or where nothing that comes later touches
    it. With `guess`, any other is decided once all else in its constraints is known.
    """
    names, search, guessed = horizon.batch.names.variables, _Search(horizon, last), []
    for stage in range(last):
        if not search.waiting.any():
            break
        search.settle(stage)
        if guess and (due := search.due(stage)).any():
            search.assign(due, stage)
            search.settle(stage)
            guessed += [names[j] for j in np.flatnonzero(due)]
    moved = np.flatnonzero(search.stages < horizon.stage_of)
    return {names[j]: int(search.stages[j]) for j in moved}, guessed


class _Search:
    """The constraints' entries. A risk measure's are left out: it only wants each cost low."""

    def __init__(self, horizon: Horizon, last: int) -> None:
        batch, places = horizon.batch, horizon.batch.places
        ours = [[name.startswith(RISK_PREFIX) for name in names] for names in batch.names]
        kept = ~np.array(ours[1], dtype=bool)[batch.pattern.rows]
        self._rows, self._columns = batch.pattern.rows[kept], batch.pattern.columns[kept]
        self.stages, self.waiting = horizon.stage_of.copy(), horizon.stage_of == last
        self.waiting &= ~np.array(ours[0], dtype=bool)
        known, first = horizon.known, batch.pattern.split(batch.vector(0))
        self._row_known = np.maximum(known[places.row_low], known[places.row_high])
        np.maximum.at(self._row_known, batch.pattern.rows, known[places.matrix])
        self._known = np.maximum(known[places.low], known[places.high])
        np.maximum.at(self._known, horizon.columns, known[horizon.places])
        low, high = (batch.entries(side) for side in (places.row_low, places.row_high))
        fixed = (first.matrix != 0) & (known[places.matrix] == 0)
        self._settles = (fixed & (low == high).all(axis=0)[batch.pattern.rows])[kept]

    def assign(self, variables: np.ndarray, stage: int) -> None:
        self.stages[variables], self.waiting[variables] = stage, False

    def settle(self, stage: int) -> None:
        """Give this stage to all variables that it leaves nothing to wait for."""
        while len(ready := np.union1d(self._determined(stage), self._enclosed(stage))):
            self.assign(ready, stage)

    def due(self, stage: int) -> np.ndarray:
        """Marks the variables whose constraints hold something of this stage, and nothing later."""
        latest = self._latest()
        return self.waiting & (latest > 0) & (latest <= stage)

    def _row_stages(self) -> np.ndarray:
        stages, own = self._row_known.copy(), ~self.waiting[self._columns]
        np.maximum.at(stages, self._rows[own], self.stages[self._columns[own]])
        return stages

    def _latest(self) -> np.ndarray:
        latest = self._known.copy()
        np.maximum.at(latest, self._columns, self._row_stages()[self._rows])
        return latest

    def _determined(self, stage: int) -> np.ndarray:
        """The variables that are the only ones left in an equation."""
        open_ = self.waiting[self._columns]
        alone = np.bincount(self._rows[open_], minlength=len(self._row_known)) == 1
        return self._columns[
            open_ & self._settles & (alone & (self._row_stages() <= stage))[self._rows]
        ]

    def _enclosed(self, stage: int) -> np.ndarray:
        """The variables that no chain of constraints joins to anything later."""
        open_, width = self.waiting[self._columns], len(self.stages)
        links = (np.ones(open_.sum()), (self._columns[open_], width + self._rows[open_]))
        size = width + len(self._row_known)
        count, part = connected_components(sparse.coo_array(links, (size, size)), directed=False)
        latest = np.zeros(count, dtype=np.int64)
        np.maximum.at(latest, part[:width], self._latest())
        return np.flatnonzero(self.waiting & (latest[part[:width]] <= stage))
