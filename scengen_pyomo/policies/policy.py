"""A policy: a rule that takes each stage's decision from what has been seen so far."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pandas as pd

from ..program.stochastic_program import StochasticProgram
from ..support.runtime import one_blas_thread, progress


class Policy(Protocol):
    """`program` gives the stages and their variables, and `first` is the root's decision."""

    @property
    def program(self) -> StochasticProgram: ...
    @property
    def first(self) -> np.ndarray: ...

    def decide(self, stage: int, seen: pd.DataFrame, decided: np.ndarray) -> np.ndarray:
        """Histories by the stage's variables, with NaN where there is no feasible decision.

        `stage` counts from the root's 0. `seen` and `decided` have a row for each history: the
        columns that are known by then, and the variables of the earlier stages.
        """


def follow(policy: Policy, frame: pd.DataFrame) -> np.ndarray:
    """The policy's plan in these rows. It has NaN from the stage on in which a row got stuck."""
    program = policy.program.on(frame)
    ends, nodes = np.cumsum(program.widths), program.nodes
    plan = np.full((len(frame), ends[-1]), np.nan)
    plan[:, : ends[0]] = policy.first
    with one_blas_thread():
        for stage in progress("simulating", range(1, len(ends))):
            rows = nodes.firsts(stage)
            # The policy is never given a column that has yet to be seen, so it cannot anticipate.
            seen = frame[[name for names in program.steps[:stage] for name in names]].iloc[rows]
            decided = policy.decide(stage, seen, plan[rows, : ends[stage - 1]])
            plan[:, ends[stage - 1] : ends[stage]] = decided[nodes.of_row[stage]]
    return program.first_stage.rounded(plan)
