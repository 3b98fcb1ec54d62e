"""The rolling look-ahead as a rival to the cuts, and policies compared on a lattice's paths."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ...generators.lattices.lattice import Lattice, latin_levels
from ...model.risk import RiskMeasure, risk_values
from ...policies.policy import Policy, padded
from ...program.stochastic_program import StochasticProgram
from ...support.clock import Clock
from ...support.parallel import Workers

# The futures of a look-ahead: for a linear program on arrays, and for slower models.
_FUTURES, _FEW_FUTURES = 12, 5
# In each future so many variables stay integer, from the nearest stages on.
_INTEGERS_AHEAD = 6
_TASKS, _PATHS_A_TASK, _ROUNDS = 4, 2, 4
# A difference of so many standard errors needs no more paths.
_CLEAR = 3.0


def look_ahead_size(program: StochasticProgram, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """A `LookAhead`'s levels, and its stages that keep their integers, as suits the model."""
    integers, stages = int(program.first_stage.integer.sum()), len(program.widths) + 1
    count = _FUTURES if program.work.on_arrays and not integers else _FEW_FUTURES
    levels = (rng.random((count, stages)).argsort(axis=0) + 0.5) / count
    return levels, max(1, _INTEGERS_AHEAD * stages // integers) if integers else stages


def path_costs(
    policies: Sequence[Policy], lattice: Lattice, clock: Clock, workers: Workers, least: int
) -> np.ndarray:
    """Paths by policies. After the `least` rounds, more are made while there is time for them."""
    rng, stages, started = np.random.default_rng(0), len(lattice.values), clock.seconds
    costs = np.zeros((0, len(policies)))
    if np.isnan(policies[-1]._first).any():
        return np.array([[0.0, np.inf]])[:, -len(policies) :]
    # The first decision is about twice the work of an average stage.
    seconds = (clock.seconds - started) * stages / 2 * _TASKS * _PATHS_A_TASK / workers.cores
    for done in range(_ROUNDS):
        if done >= least and (_is_clear(costs) or not workers.from_root(clock.left > seconds)):
            break
        started = clock.seconds
        nodes = lattice.walk(latin_levels(_TASKS * _PATHS_A_TASK, stages, rng))
        tasks = [lattice.rows(own) for own in np.split(nodes, _TASKS)]
        costs = np.vstack([costs, *workers.map(partial(_costs, policies), tasks, "simulating")])
        seconds = clock.seconds - started
    return costs


def _costs(policies: Sequence[Policy], paths: pd.DataFrame) -> np.ndarray:
    program = StochasticProgram.of(policies[0]._problem, padded(paths, policies[0]._frame))
    return np.column_stack([policy._evaluated(program)[1] for policy in policies])


def _is_clear(costs: np.ndarray) -> bool:
    if costs.shape[1] < 2 or not len(costs):
        return False
    if not np.isfinite(costs).all():
        return True
    gains = costs[:, 0] - costs[:, 1]
    return bool(abs(gains.mean()) >= _CLEAR * gains.std(ddof=1) / np.sqrt(len(gains)))


def mean_costs(costs: np.ndarray, risk: RiskMeasure | None) -> list[float]:
    """Each policy's mean cost, or its risk."""
    return risk_values(costs, np.full(len(costs), 1 / len(costs)), risk).tolist()
