"""Outcomes on the way to the optimum without integers, for models too slow to solve with them."""

from __future__ import annotations

from contextlib import suppress
from itertools import islice

import numpy as np

from ...program.recourse import RecourseEvaluator
from ...support.clock import Clock
from ...support.parallel import Team
from ..bounds import Bounds
from .cut_oracle import CutOracle
from .decomposition import Decomposition, first_stage_program
from .trust_region import Unbounded, descend

_GAP, _MOST_PASSES = 1e-3, 30


def relaxed_outcomes(
    evaluator: RecourseEvaluator, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Rows by steps of the L-shaped method from `start`: costs with all integers relaxed."""
    assert evaluator.linear_rows is not None
    batches, clock = evaluator.linear_rows.batches, Clock()
    rows = CutOracle(batches, Team(None), clock)
    decomposition = Decomposition(rows, weights, None, first_stage_program(batches, weights))
    first = rows.subgradients(start, len(weights))
    assert first is not None
    steps = descend(decomposition, decomposition.master(first, weights), first, Bounds(_GAP, clock))
    costs = []
    with suppress(Unbounded):
        for step in islice(filter(None, steps), 1, _MOST_PASSES):
            costs.append(step.costs)
    return evaluator.model.unit * np.reshape(costs, (-1, len(weights))).T
