"""A backtest under constraints that hold on average: the periods share each allowance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..program.averages import share_allowances
from ..program.stochastic_program import StochasticProgram
from .levels import Levels
from .walk_forward import Period

_CONFIDENCE = 0.95


def with_shared_allowances(
    program: StochasticProgram, periods: list[Period], weights: np.ndarray, policies: Sequence[str]
) -> tuple[list[Period], pd.DataFrame]:
    """The periods with their costs, and `Backtest.averages`. The last policy has foresight."""
    came = pd.concat([period.came for period in periods])
    costs, lines = np.full((len(periods), len(policies)), np.inf), {}
    for column, policy in enumerate(policies):
        rows, plan = np.arange(len(periods)), None
        if policy != policies[-1]:
            made = [period.decisions[column] for period in periods]
            rows = np.flatnonzero([decision is not None for decision in made])
            plan = program.first_stage.to_array(filter(None, made))
        own = program.on(came.iloc[rows], weights[rows] / weights[rows].sum())
        shared = share_allowances(own, plan) if len(rows) else None
        if shared is not None:
            costs[rows[shared.rows], column] = shared.costs()
        levels = Levels.of(program, shared)
        reached = levels.means()
        for name, (low, high) in levels.intervals(_CONFIDENCE).items():
            at_least, at_most = levels.limits[name]
            lines[name, policy] = {
                "reached": reached[name],
                "low": low,
                "high": high,
                "at least": at_least,
                "at most": at_most,
                "met": shared is not None and name not in levels.unmet,
            }
    table = pd.DataFrame.from_dict(lines, orient="index").rename_axis(["constraint", "policy"])
    by_constraint = table.iloc[np.argsort(pd.factorize(table.index.codes[0])[0], kind="stable")]
    return [replace(one, costs=own) for one, own in zip(periods, costs, strict=True)], by_constraint
