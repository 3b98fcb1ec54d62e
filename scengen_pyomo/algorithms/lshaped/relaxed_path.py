"""Outcomes on the way to the optimum without integers, for models too slow to solve with them."""

from __future__ import annotations

from contextlib import suppress
from itertools import islice

import numpy as np

from ...program.stochastic_program import StochasticProgram
from ...support.clock import Clock
from ...support.parallel import ALONE, Team
from ..bounds import Bounds
from .decomposition import Decomposition
from .trust_region import Unbounded, descend

_GAP, _MOST_PASSES = 1e-3, 30


def relaxed_outcomes(program: StochasticProgram, start: np.ndarray) -> np.ndarray:
    """Rows by steps of the L-shaped method from `start`: costs with all integers relaxed."""
    weights, scaling, clock = program.probabilities, program.scaling, Clock()
    decomposition = Decomposition.of(program.scaled(), None, Team(ALONE), clock)
    start = start / scaling.variable_units(program.first_stage.names)
    first = decomposition.oracle.subgradients(start, len(weights))
    assert first is not None
    steps = descend(decomposition, decomposition.master(first, weights), first, Bounds(_GAP, clock))
    costs = []
    with suppress(Unbounded):
        for step in islice(filter(None, steps), 1, _MOST_PASSES):
            costs.append(step.costs)
    return scaling.objective * np.reshape(costs, (-1, len(weights))).T
