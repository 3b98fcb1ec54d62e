"""The rolling look-ahead: at each stage, solve two stages on a few futures from a lattice."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..data.nodes import Nodes
from ..generators.lattices.lattice import Lattice
from ..program.stochastic_program import StochasticProgram
from ..program.subtrees import solve_subtrees
from ..support.threads import cached_property
from .cut_policy import tracker_content
from .policy import Policy, padded

_PATHS_AT_A_TIME = 10_000
_TRACED_PATHS = 32


@dataclass(frozen=True, eq=False, repr=False)
class LookAhead(Policy):
    """The stage's decision is shared by the futures, and each of them then knows its own course.

    Attributes:
        _root: The first decision, or None to have it found in the same way.
        _levels: Futures by stages: the numbers with which `Lattice.walk` draws them.
        _integer_stages: How many stages after the current one keep their integers.
    """

    _root: np.ndarray | None
    _lattice: Lattice
    _levels: np.ndarray
    _integer_stages: int
    _KIND = "look-ahead"

    @cached_property
    def _first(self) -> np.ndarray:
        if self._root is not None:
            return self._root
        first = self._decide(0, self._frame[[]].head(1), np.zeros((1, 0)))[0]
        return self._program.first_stage.take(slice(len(first))).rounded(first)

    def _decide(self, stage: int, seen: pd.DataFrame, decided: np.ndarray) -> np.ndarray:
        found = np.full((len(decided), self._program.widths[stage]), np.nan)
        following = next(islice(self._lattice.tracker.follow(seen), stage, None))
        levels, waiting = (
            self._levels[:, stage + 1 :],
            np.flatnonzero(~np.isnan(decided).any(axis=1)),
        )
        # Where no decision suits all the futures, one that suits a middling future may still do.
        for futures in (levels, np.full_like(levels[:1], 0.5)):
            step = max(1, _PATHS_AT_A_TIME // len(futures))
            for some in np.split(waiting, range(step, len(waiting), step)) if len(waiting) else ():
                history = np.repeat(some, len(futures))
                nodes = self._lattice.walk(np.tile(futures, (len(some), 1)), following[history])
                ahead = self._lattice.rows(nodes).drop(columns=seen.columns, errors="ignore")
                paths = pd.concat([seen.iloc[history].reset_index(drop=True), ahead], axis=1)
                found[some] = self._solved(stage, padded(paths, self._frame), decided[some])
            waiting = waiting[np.isnan(found[waiting]).any(axis=1)]
        return found

    def _solved(self, stage: int, paths: pd.DataFrame, decided: np.ndarray) -> np.ndarray:
        """The stage's variables for each history, whose futures are consecutive `paths`."""
        program, places = self._traced.on(paths), np.arange(len(paths)).reshape(len(decided), -1)
        ends, count = np.cumsum(program.widths), places.shape[1]
        if program.batches is not None and stage + self._integer_stages < len(ends):
            end, batches = ends[stage + self._integer_stages], []
            for batch in program.batches:
                integer = batch.pattern.integer & (np.arange(len(batch.pattern.integer)) < end)
                batches.append(replace(batch, pattern=batch.pattern._replace(integer=integer)))
            program.batches = batches
        nodes = Nodes(np.outer(np.arange(len(ends)) > stage, np.arange(count)))
        shares = np.full(count, 1 / count)
        costs, plans = solve_subtrees(program, places, nodes, shares, decided, checked=False)
        return np.where(
            np.isfinite(costs)[:, None], plans[:, 0, decided.shape[1] : ends[stage]], np.nan
        )

    @cached_property
    def _traced(self) -> StochasticProgram:
        """The program, traced on paths of the lattice."""
        levels = np.random.default_rng(0).random((_TRACED_PATHS, len(self._lattice.values)))
        paths = padded(self._lattice.rows(self._lattice.walk(levels)), self._frame)
        program = StochasticProgram.of(self._program.problem, paths)
        if program.work.on_arrays:
            program.compiler().prepare()
        return program

    def _content(self) -> dict[str, Any]:
        return {
            "nodes": self._lattice.values,
            "transitions": self._lattice.transitions,
            "levels": self._levels,
            "integer_stages": self._integer_stages,
            "process": tracker_content(self._lattice.tracker),
        }
