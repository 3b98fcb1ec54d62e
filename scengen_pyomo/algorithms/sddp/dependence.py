"""Which columns each number of the model depends on, found by changing them stage by stage.

Two rows are joined by a chain of rows, each of which takes one more stage from the second. A
number that changes at a link depends on that stage. If the chain back changes it by as much the
other way, the stage's effect simply adds to that of the others.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...data.nodes import Steps
from ...data.table import telling_rows
from ...generators.lattices.marginals import ordered_levels
from ...lp.scaling import Scaling, find_scaling
from ...model.standard_form import ScenarioBatch
from ...policies.horizon import SIDES, CannotSplit, Horizon, Key, Rows, Timing, keys_of
from ...support.tolerances import OBJECTIVE_TOLERANCE, TRACE_RELATIVE_TOLERANCE
from .unnamed import early_stages

_REAL_ROWS = 48
_MOST_LEVELS = 6
_FURTHER_PAIRS = 4


@dataclass(frozen=True, eq=False)
class Structure:
    """What the probes found.

    Attributes:
        remembered: For each step, the earlier columns that its problem, or a later one, needs.
        guessed: Variables that no stage names, and that lose by being decided early.
        probes: The probed rows' arrays, in the user's units.
    """

    timing: Timing
    remembered: Steps
    guessed: list[str]
    scaling: Scaling
    probes: ScenarioBatch


@dataclass(frozen=True, eq=False)
class _Probed:
    """For each number that varies, the groups of columns that it depends on."""

    batch: ScenarioBatch
    groups: dict[Key, np.ndarray]
    additive: set[Key]


def find_structure(rows: Rows, frame: pd.DataFrame, steps: Steps, *, guess: bool) -> Structure:
    """`steps` has the columns that the model reads. With `guess`, as for `early_stages`."""
    probed, widths = _probe(rows, frame, steps), rows.program.widths
    stages = {key: groups + 1 for key, groups in probed.groups.items()}
    timing = Timing({key: int(own.max()) for key, own in stages.items()})
    early, guessed = early_stages(
        Horizon(probed.batch, widths, timing, Scaling()), len(widths), guess
    )
    timing = replace(timing, early=early)
    horizon = Horizon(probed.batch, widths, timing, Scaling())
    used = {key: horizon.stage_using(key) for key in stages}
    lagging = [key for key, own in stages.items() if own.min() < used[key]]
    sides = dict.fromkeys(key[1] for key in lagging if key[0] in SIDES)
    carried = {name: None for name in sides if _can_carry(probed, horizon, name)}
    stepwise = any(len(stages[key]) > 1 for key in lagging if key[0] in SIDES and key[1] in carried)
    lagging = [key for key in lagging if key[0] not in SIDES or key[1] not in carried]
    remembered = _remembered(rows, frame, steps, probed, {key: used[key] for key in lagging})
    timing = replace(timing, carried=list(carried), stepwise=stepwise)
    return Structure(timing, remembered, guessed, find_scaling([probed.batch]), probed.batch)


def _can_carry(probed: _Probed, horizon: Horizon, constraint: str) -> bool:
    """Whether each stage shifts the constraint's sides by one amount, whatever the others do."""
    keys = [key for side in SIDES if (key := (side, constraint, "")) in probed.groups]
    places, row = probed.batch.places, horizon.row[constraint]
    sides = probed.batch.entries(np.array([places.row_low[row], places.row_high[row]]))
    if not probed.additive.issuperset(keys):
        return False
    if np.isinf(sides).any():
        return True
    return bool(np.ptp(np.diff(sides)) <= OBJECTIVE_TOLERANCE * np.abs(sides).max())


def _remembered(
    rows: Rows, frame: pd.DataFrame, steps: Steps, probed: _Probed, used: dict[Key, int]
) -> Steps:
    """`Structure.remembered`, for numbers that are `used` in a later stage than they are seen."""
    lagged = {
        step for key, stage in used.items() for step in probed.groups[key] if step + 1 < stage
    }
    groups, step_of = [], []
    for step, names in enumerate(steps):
        for group in [[name] for name in names] if step in lagged else [list(names)]:
            groups.append(group)
            step_of.append(step)
    if len(groups) > len(steps):  # Only some of a stage's columns may be needed.
        probed = _probe(rows, frame, groups)
    remembered: list[dict[Hashable, None]] = [{} for _ in steps]
    for key, stage in used.items():
        for group in probed.groups.get(key, ()):
            for step in range(step_of[group] + 1, stage):
                remembered[step] |= dict.fromkeys(groups[group])
    return list(map(list, remembered))


def _probe(rows: Rows, frame: pd.DataFrame, groups: Steps) -> _Probed:
    """Chain the columns' extremes, and real rows, until all changes among those have a cause."""
    frame = frame[[name for names in groups for name in names]]
    real = frame.iloc[telling_rows(frame, _REAL_ROWS)]
    made = _level_rows(frame, every_level=not rows.program.compiler().spares_builds)
    ends = pd.concat([real, made], ignore_index=True)
    pairs = [(len(real), len(real) + level) for level in range(1, len(made))] + [(0, 1 % len(real))]
    for _ in range(_FURTHER_PAIRS):
        batch = rows.compile(pd.concat([real, _chains(ends, groups, pairs)], ignore_index=True))
        table = batch.table[1:, : np.searchsorted(batch.varying, batch.places.offset[0])]
        chains = table[len(real) :].reshape(len(pairs), 2, len(groups) + 1, table.shape[1])
        changed = np.asarray(_differ(chains[:, :, 1:], chains[:, :, :-1]).any(axis=(0, 1)))
        unexplained = _differ(table[: len(real)], table[0]) & ~changed.any(axis=0)
        if not unexplained.any():
            break
        pairs += [(0, int(row)) for row in np.unique(unexplained.argmax(axis=0)) if row]
    else:
        raise CannotSplit("some of its numbers change from one build to the next")
    with np.errstate(invalid="ignore"):  # An infinite side is not additive.
        mismatch = np.abs(np.diff(chains, axis=2).sum(axis=1)).max(axis=(0, 1))
        sizes = np.abs(chains).max(axis=(0, 1, 2))
        additive = np.asarray(mismatch <= OBJECTIVE_TOLERANCE * sizes)
    keys = keys_of(batch, batch.varying[: table.shape[1]])
    found = {
        key: np.flatnonzero(own) for key, own in zip(keys, changed.T, strict=True) if own.any()
    }
    return _Probed(batch, found, {key for key, own in zip(keys, additive, strict=True) if own})


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return ~np.isclose(one, other, rtol=TRACE_RELATIVE_TOLERANCE, atol=0)


def _level_rows(frame: pd.DataFrame, every_level: bool) -> pd.DataFrame:
    """A row of each column's least value and one of its greatest, and rows for the other labels."""
    levels = {name: ordered_levels(cells.to_frame())[1] for name, cells in frame.items()}
    few = [len(own) for own in levels.values() if len(own) <= _MOST_LEVELS and every_level]
    between = range(1, max(few, default=2) - 1)
    columns = {
        name: own.array[[0, -1, *(level % len(own) for level in between)]]
        for name, own in levels.items()
    }
    return pd.DataFrame(columns, index=range(2 + len(between)))


def _chains(ends: pd.DataFrame, groups: Steps, pairs: list[tuple[int, int]]) -> pd.DataFrame:
    """For each pair of `ends`, the chain from the first to the second, and then the one back."""
    both_ways = np.array([ordered for pair in pairs for ordered in (pair, pair[::-1])])
    links, columns = np.arange(len(groups) + 1), dict[Hashable, object]()
    for group, names in enumerate(groups):
        source = both_ways[:, (group < links).astype(int)].ravel()
        columns |= {name: ends[name].array[source] for name in names}
    return pd.DataFrame(columns, index=range(len(both_ways) * len(links)))
