"""From the children of a stage's nodes to valid values that keep the data's means and rules."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.nodes import Nodes
from ...data.rules import Rule, as_numbers
from .coding import Coded
from .splitting import Children, tilted


@dataclass(frozen=True, eq=False)
class Level:
    """The nodes of one stage, with all that each has seen: as values, and as scores."""

    shares: np.ndarray
    frame: pd.DataFrame
    history: np.ndarray


def next_level(
    level: Level, stage: Coded, families: list[Children], source: pd.DataFrame, rules: list[Rule]
) -> Level:
    """The children with valid values. Each node keeps its mean, and the stage has the data's."""
    parents = np.repeat(np.arange(len(families)), [len(family.rows) for family in families])
    given, scores, rows = (
        np.concatenate([getattr(family, part) for family in families])
        for part in ("shares", "scores", "rows")
    )
    moving, limits = stage.moving, stage.limits
    amounts = scores[:, :moving]
    amounts[:] = _recentred(amounts, level.shares[parents] * given, np.zeros(moving), limits)
    wanted = amounts.copy()
    whole = np.array([amount.whole for amount in stage.amounts], dtype=bool)
    if whole.any():
        for j in np.flatnonzero(whole):
            amounts[:, j] = stage.amounts[j].scores(stage.amounts[j].valid(amounts[:, j]))
        for own in np.split(np.arange(len(rows)), np.cumsum(np.bincount(parents))[:-1]):
            mean = given[own] @ wanted[own]
            given[own] = tilted(given[own], amounts[own][:, whole], mean[whole])
            free = np.ix_(own, np.flatnonzero(~whole))
            amounts[free] = _recentred(amounts[free], given[own], mean[~whole], limits[:, ~whole])
    seen = pd.DataFrame({a.name: a.valid(amounts[:, j]) for j, a in enumerate(stage.amounts)})
    parts = level.frame.iloc[parents], seen, source[stage.states].iloc[rows]
    frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    _keep_rules(frame, stage, rules)
    frame = frame.astype({name: source[name].dtype for name in seen.columns})
    # Siblings that rounding has made equal are one node, as they would be in a saved file.
    key = [np.round(a.scores(frame[a.name].to_numpy(dtype=float)), 6) for a in stage.amounts]
    keys = pd.DataFrame(dict(enumerate([parents, *key, *(frame[name] for name in stage.states)])))
    nodes = Nodes.of(keys, [list(keys.columns)])
    kept, shares = nodes.firsts(1), nodes.probabilities(1, level.shares[parents] * given)
    history = np.hstack([level.history[parents], scores])
    return Level(shares, frame.iloc[kept], history[kept])


def _recentred(
    scores: np.ndarray, shares: np.ndarray, mean: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Moved to this mean: all alike, or where that leaves the range, each by its room."""
    short = mean - shares @ scores
    room = np.where(short > 0, limits[1], limits[0]) - scores
    fits = (np.abs(room) >= np.abs(short)).all(axis=0)
    return scores + short * np.where(fits, 1, room / (shares @ room + 1e-300))


def _keep_rules(frame: pd.DataFrame, stage: Coded, rules: list[Rule]) -> None:
    """Mend, in place, the sums that rounding or the edges of the range have broken."""
    free = {amount.name: amount for amount in stage.amounts}
    for rule in sorted(rules, key=lambda rule: len(rule.names)):
        if not set(rule.names) <= set(frame.columns):
            continue
        # The widest column first: it is likely the total, and has the most room.
        for name in sorted(
            free.keys() & rule.names, key=lambda name: (-free[name].spread, str(name))
        ):
            amount, factor = free[name], rule.factors[rule.names.index(name)]
            excess = as_numbers(frame[list(rule.names)]) @ rule.factors - rule.constant
            mended = (frame[name] - excess / factor).clip(amount.levels[0], amount.levels[-1])
            frame[name] = frame[name].mask(
                rule.broken(frame), mended.round() if amount.whole else mended
            )
        free = {name: amount for name, amount in free.items() if name not in rule.names} or free
