"""The policy of SDDP: each stage's own problem, with cuts for the cost of what follows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..generators.lattices.tracking import Tracker
from ..lp.result import without_noise
from ..lp.scaling import Scaling
from ..support.parallel import ALONE
from ..support.tolerances import TRACE_RELATIVE_TOLERANCE
from .horizon import Horizon, Rows, State, Timing
from .policy import Policy
from .stage_problems import Cuts, StageSolver

_PATHS_AT_A_TIME = 250
_CHECKED_PATHS = 16


@dataclass(frozen=True, eq=False, repr=False)
class CutPolicy(Policy):
    """A stage gets the real numbers and the real state. Only its future is the lattice's.

    Attributes:
        _read: The columns that the model reads.
        _states: By stage, the sums that its cuts are functions of. They are in `_scaling`'s units.
        _limit: As for `StageSolver`.
    """

    _root: np.ndarray
    _read: Sequence[Hashable]
    _timing: Timing
    _scaling: Scaling
    _tracker: Tracker
    _states: Sequence[Sequence[State]]
    _cuts: Sequence[Cuts]
    _limit: float
    _KIND = "cuts"

    @property
    def _first(self) -> np.ndarray:
        return self._root

    def _extend(self, frame: pd.DataFrame, plan: np.ndarray, stages: range) -> None:
        seen = frame[[name for names in self._program.steps[: stages[-1]] for name in names]]
        rows = Rows(
            self._program.problem, self._frame, self._read, seen[: len(seen) * (len(seen) > 1)]
        )
        rows.program.compiler().prepare()  # Once, before the workers start.
        parts = np.array_split(np.arange(len(seen)), -(-len(seen) // _PATHS_AT_A_TIME))
        tasks = [(seen.iloc[part], plan[part]) for part in parts]
        plan[:] = np.vstack(ALONE.map(partial(self._along, rows, stages), tasks, "simulating"))

    def _along(
        self, rows: Rows, stages: range, task: tuple[pd.DataFrame, np.ndarray]
    ) -> np.ndarray:
        """Some paths' plan. Each path's model is built once, where that cannot leak its future."""
        seen, plan = task
        names = [*self._program.first_stage.names[: plan.shape[1]], *self._timing.early]
        units = self._scaling.variable_units(names)
        values = np.hstack([plan, np.zeros((len(plan), len(self._timing.early)))]) / units
        whole, alive = self._horizon(rows, seen), np.ones(len(plan), dtype=bool)
        at_once, unseen = self._is_timed(whole, rows, seen), seen.columns
        for stage, probabilities in zip(
            range(stages.stop), self._tracker.follow(seen), strict=False
        ):
            unseen = unseen.difference(self._program.steps[stage - 1] if stage else [], sort=False)
            # Variables that no stage names are not handed back to us, so they are decided again.
            if stage not in stages and stage not in self._timing.early.values():
                continue
            groups = [(whole, paths := np.flatnonzero(alive & at_once), 1 + paths)]
            if len(paths := np.flatnonzero(alive & ~at_once)):
                known = self._horizon(rows, seen.iloc[paths].drop(columns=unseen))
                groups.append((known, paths, 1 + np.arange(len(paths))))
            for horizon, paths, members in (group for group in groups if len(group[1])):
                column = np.array([horizon.column.get(name, -1) for name in names])
                past = np.zeros((len(paths), len(horizon.stage_of) + 1))
                past[:, column] = values[paths]
                found = self._stage(horizon, members, stage, past, probabilities[paths], stages)
                past[:, np.flatnonzero(horizon.stage_of == stage)] = found
                values[paths], alive[paths] = past[:, column], ~np.isnan(found).any(axis=1)
        start = sum(self._program.widths[: stages.start])
        decided = without_noise(values[:, start : plan.shape[1]]) * units[start : plan.shape[1]]
        return np.hstack([plan[:, :start], decided])

    def _stage(
        self,
        horizon: Horizon,
        members: np.ndarray,
        stage: int,
        values: np.ndarray,
        probabilities: np.ndarray,
        open_stages: range,
    ) -> np.ndarray:
        """Members by the stage's variables. Before `open_stages`, the named ones keep `values`."""
        own, enforced = np.flatnonzero(horizon.stage_of == stage), horizon.enforced(stage)
        named = own[own < horizon.batch.pattern.first] if stage not in open_stages else own[:0]
        if stage not in open_stages:  # What was really done need not have kept the constraints.
            entries, row = horizon.entries(enforced)
            enforced = enforced[
                np.unique(row[np.isin(horizon.columns[entries], own[len(named) :])])
            ]
        states = horizon.rows_of(self._states[stage])
        rows, cuts = np.append(enforced, states), self._cuts[stage]
        constants = horizon.sums(members, rows.clip(0), stage, values)
        constants -= horizon.side_changes(members, rows.clip(0), stage)
        problems = horizon.problems(members, stage, rows, len(states), constants * (rows >= 0))
        places, fixed = problems.batch.places, values[:, named]
        bounds = np.append(places.low[: len(named)], places.high[: len(named)])
        batch = problems.batch.with_entries(bounds, np.hstack([fixed, fixed]))
        solver = StageSolver(replace(problems, batch=batch), cuts, self._limit)
        weights = probabilities if len(cuts.floors) > 1 else np.ones((len(members), 1))
        # Equal histories get one decision, and like ones follow each other for a warm start.
        keys = np.column_stack([weights.argmax(axis=1), batch.table, weights])
        _, firsts, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        found = np.full((len(firsts), len(own)), np.nan)
        for place, member in enumerate(firsts):
            if solved := solver.decide(member, weights[member]):
                found[place] = solved.values
        return found[same.ravel()]

    def _horizon(self, rows: Rows, seen: pd.DataFrame) -> Horizon:
        return Horizon(rows.compile(seen), self._program.widths, self._timing, self._scaling)

    def _is_timed(self, whole: Horizon, rows: Rows, seen: pd.DataFrame) -> np.ndarray:
        """Marks the paths in which only numbers vary whose stages we know.

        A few are built again with their futures cut off, which must change no earlier number.
        """
        batch, steps = whole.batch, self._program.steps
        untimed = (whole.known[batch.varying] == 0) & (batch.varying != batch.places.offset[0])
        timed = (batch.table[1:, untimed] == batch.table[0, untimed]).all(axis=1)
        if self._timing.stepwise or not timed.any():
            return timed & False
        tried = np.flatnonzero(timed)[:_CHECKED_PATHS]
        stages = np.linspace(len(steps) - 1, 0, len(tried) + 1).astype(int)[1:]
        cut = padded_after(seen.iloc[tried], self._frame, steps, stages)
        both = self._horizon(rows, pd.concat([seen.iloc[tried], cut]))
        real, short = np.split(both.batch.table[1:], 2)
        differs = ~np.isclose(real, short, rtol=TRACE_RELATIVE_TOLERANCE, atol=0)
        differs &= both.batch.varying != both.batch.places.offset[0]
        return timed & ~(differs & (both.known[both.batch.varying] <= stages[:, None])).any()

    def _content(self) -> dict[str, Any]:
        timing = self._timing
        stages = [
            {"state": states, **vars(cuts)}
            for states, cuts in zip(self._states, self._cuts, strict=True)
        ]
        return {
            "read": self._read,
            "known": [[*key, stage] for key, stage in timing.known.items()],
            "early": timing.early,
            "carried": timing.carried,
            "stepwise": timing.stepwise,
            "units": vars(self._scaling),
            "limit": self._limit,
            "stages": stages,
            "process": tracker_content(self._tracker),
        }


def padded_after(
    frame: pd.DataFrame,
    other: pd.DataFrame,
    steps: Sequence[Sequence[Hashable]],
    stages: np.ndarray,
) -> pd.DataFrame:
    """Each row as far as its one of `stages` has seen it, and from there on `other`'s first row."""
    both = pd.concat([frame, other[frame.columns].head(1)], ignore_index=True)
    step_of = {name: step for step, names in enumerate(steps) for name in names}
    rows, columns = np.arange(len(frame)), {}
    for name, cells in both.items():
        columns[name] = cells.array[np.where(step_of.get(name, len(steps)) < stages, rows, -1)]
    return pd.DataFrame(columns, index=rows)


def tracker_content(tracker: Tracker) -> dict[str, Any]:
    outlooks = [
        vars(outlook) | {"scores": [vars(score) for score in outlook.scores]}
        for outlook in tracker.outlooks
    ]
    return {"tree": tracker.tree, "outlooks": outlooks}
