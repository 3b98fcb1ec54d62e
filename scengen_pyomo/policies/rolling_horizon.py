"""The rolling-horizon policy: at each stage, solve again on what a tree expects from there on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..generators.trees.subtree_forecast import SubtreeForecast
from ..model.compiler import Compiler
from ..model.problem import Problem
from ..model.risk import RiskMeasure, risk_averse
from ..model.stages import steps_for
from ..program.stochastic_program import StochasticProgram
from ..program.subtrees import solve_subtrees, solve_tree
from ..scenarios import ScenarioSet
from ..support.errors import ModelError
from ..support.threads import cached_property
from .policy import Policy

_HISTORIES_AT_A_TIME = 2_000
_TRACED_HISTORIES = 200


@dataclass(frozen=True, eq=False, repr=False)
class RollingHorizon(Policy):
    """A tree's policy. The rows of `_frame` are its paths.

    Attributes:
        _root: The first decision: all its variables, or by name those of the model's own.
    """

    _probabilities: np.ndarray
    _root: np.ndarray | Mapping[str, float]
    _KIND = "tree"

    @classmethod
    def of(
        cls, problem: Problem, risk: RiskMeasure | None, tree: ScenarioSet, root: Any
    ) -> RollingHorizon:
        missing = bool(tree.values.isna().any(axis=None))
        return cls(problem, risk, tree.values, missing, tree.probabilities, root)

    @cached_property
    def _program(self) -> StochasticProgram:
        posed = risk_averse(self._problem, self._risk)
        return StochasticProgram.of(posed, self._frame, self._probabilities)

    @cached_property
    def _first(self) -> np.ndarray:
        """For a decision that is given by name, a risk measure's threshold is found."""
        if isinstance(self._root, np.ndarray):
            return self._root
        tree = self._program
        root = tree.first_stage.take(slice(tree.widths[0]))
        given = root.take(root.is_users).to_array([self._root])
        if root.is_users.all():
            return given[0]
        costs, plans = solve_tree(tree, given)
        if np.isinf(costs[0]):
            raise ModelError(
                "The decision is infeasible on the tree. Leave it out, to solve for one."
            )
        return plans[0, 0, : tree.widths[0]]

    def _content(self) -> dict[str, Any]:
        return {"probabilities": self._probabilities}

    def _decide(self, stage: int, seen: pd.DataFrame, decided: np.ndarray) -> np.ndarray:
        tree, start = self._program, decided.shape[1]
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
        if self._program.work.on_arrays:
            with suppress(ModelError):
                paths = pd.concat([futures.paths for futures in sample])
                program = StochasticProgram.of(self._program.problem, paths)
                program.compiler()
                return program
        return self._program

    def _only_computes_with(self, column: Hashable) -> bool:
        """Whether the model does nothing but arithmetic with a column, which may then be moved."""
        return self._program.work.linear and self._eager_compiler.only_computes_with(column)

    @cached_property
    def _eager_compiler(self) -> Compiler:
        return Compiler(
            self._program.flat, self._program.first_stage, self._program.frame, eager=True
        )
