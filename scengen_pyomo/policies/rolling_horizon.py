"""The rolling-horizon policy: at each stage, solve again on what a tree expects from there on."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..generators.trees.subtree_forecast import SubtreeForecast
from ..model.compiler import Compiler
from ..model.stages import steps_for
from ..program.stochastic_program import StochasticProgram
from ..program.subtrees import solve_subtrees
from ..scenarios import ScenarioSet
from ..support.errors import ModelError
from ..support.threads import cached_property

_HISTORIES_AT_A_TIME = 2_000
_TRACED_HISTORIES = 200


@dataclass(frozen=True, eq=False)
class RollingHorizon:
    """A `Policy`. The rows of `program` are the tree's paths."""

    program: StochasticProgram
    first: np.ndarray

    def decide(self, stage: int, seen: pd.DataFrame, decided: np.ndarray) -> np.ndarray:
        tree, start = self.program, decided.shape[1]
        found = np.full((len(decided), tree.widths[stage]), np.nan)
        waiting = np.flatnonzero(~np.isnan(decided).any(axis=1))
        if not len(waiting):
            return found
        scenarios = ScenarioSet(tree.frame, tree.probabilities, missing="keep")
        steps = steps_for(tree.problem, tree.frame)
        forecast = SubtreeForecast(scenarios, steps, stage, seen, self._only_computes_with)
        traced = self._traced_on(forecast, waiting)
        for attempt in range(forecast.attempts):
            for some in np.split(
                waiting, range(_HISTORIES_AT_A_TIME, len(waiting), _HISTORIES_AT_A_TIME)
            ):
                for futures in forecast.futures(some, attempt) if len(some) else ():
                    own, shape = futures.histories, (futures.nodes, futures.shares)
                    places = np.arange(len(futures.paths)).reshape(len(own), -1)
                    try:
                        paths = traced.on(futures.paths)
                        costs, plans = solve_subtrees(
                            paths, places, *shape, decided[own], checked=False
                        )
                    except ModelError:
                        if attempt:
                            raise
                        continue  # The model takes no values but those that occur.
                    solved = np.isfinite(costs)
                    found[own[solved]] = plans[solved, 0, start : start + found.shape[1]]
            waiting = waiting[np.isnan(found[waiting, 0])]
        return found

    def _traced_on(self, forecast: SubtreeForecast, histories: np.ndarray) -> StochasticProgram:
        """The program traced on a sample of the futures, which differ from the tree's own paths."""
        sample = forecast.futures(histories[:: -(-len(histories) // _TRACED_HISTORIES)], 0)
        if self.program.work.on_arrays:
            with suppress(ModelError):
                paths = pd.concat([futures.paths for futures in sample])
                program = StochasticProgram.of(self.program.problem, paths)
                program.compiler()
                return program
        return self.program

    def _only_computes_with(self, column: Hashable) -> bool:
        """Whether the model does nothing but arithmetic with a column, which may then be moved."""
        return self.program.work.linear and self._eager_compiler.only_computes_with(column)

    @cached_property
    def _eager_compiler(self) -> Compiler:
        return Compiler(self.program.flat, self.program.first_stage, self.program.frame, eager=True)
