"""Grow a scenario tree from rows that are paths, stage by stage."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...data.equations import equations_of
from ...data.nodes import Nodes, Steps
from ...data.repair import Repair
from ...data.table import Table
from ...scenarios import ScenarioSet
from ...support.runtime import one_blas_thread, progress, require_memory
from ...support.tolerances import LEAST_VARIANCE
from ..repair import identities_to_keep
from ..sampling import draw_rows
from .children import Children, StageNodes, children, clusters, leans, next_stage, reweighted
from .conditional import KernelRegression, fit_conditional, ridge
from .encoding import EncodedStage, encode_stage

_MOST_ROWS = 20_000
# How much a column counts that is seen, but that the model does not read.
_SIGNAL = 0.5


@dataclass(frozen=True, eq=False)
class _Step:
    stage: EncodedStage
    regression: KernelRegression
    metric: np.ndarray
    repair: Repair


class Grower:
    """Makes trees of one table. `read` are the columns that the model reads.

    With `sampling`, a node's children are rows drawn from those with a like history.
    """

    def __init__(
        self,
        table: Table,
        steps: Steps,
        read: Collection[Hashable],
        rng: np.random.Generator,
        *,
        sampling: bool = False,
    ) -> None:
        ignored = [name for name in steps[-1] if name not in read]
        if 0 < len(ignored) < len(steps[-1]):  # At the end, a date and its like follow the rest.
            steps = [*steps[:-1], [name for name in steps[-1] if name in read], ignored]
        rows, weights = draw_rows(table.weights, min(len(table), _MOST_ROWS), rng)
        self._source, self._rng, self._sampling = table.frame.iloc[rows], rng, sampling
        identities = identities_to_keep(table, equations_of(table))
        real = identities.matrix(self._source)
        tied = {identities.names[column]: column for column in identities.tied}
        stages = [encode_stage(table, names, moving=not sampling).take(rows) for names in steps]
        scores, start, latest = np.hstack([stage.scores for stage in stages]), 0, 0
        matters = np.array([name in read for stage in stages for name in stage.owners], dtype=bool)
        self._steps: list[_Step] = []
        with one_blas_thread():
            for stage in progress("learning", stages):
                regression = fit_conditional(scores[:, :start], latest, stage, weights, rng)
                start += (latest := stage.scores.shape[1])
                metric = _metric(scores, start, latest, matters, weights)
                domains = {tied[a.name]: a.domain for a in stage.amounts if a.name in tied}
                repair = Repair(identities, domains, real)
                self._steps.append(_Step(stage, regression, metric, repair))
        self.leans = [] if sampling else leans(stages[0].scores @ self._steps[0].metric, weights)

    def tree(self, branching: Sequence[int], lean: np.ndarray | None = None) -> ScenarioSet:
        """A tree with this branching. With one of `leans`, the root's children shift to a side."""
        leaves = math.prod(min(count, len(self._source)) for count in branching)
        require_memory(
            leaves * (2_000 + 100 * self._source.shape[1]),
            f"A tree of {leaves:,} leaves",
            "Ask for fewer children: their numbers multiply.",
        )
        level = StageNodes(np.ones(1), pd.DataFrame(index=[0]), np.zeros((1, 0)))
        with one_blas_thread():
            for step, count in zip(self._steps, [*branching, 1], strict=False):
                siblings = list(self._children(level, step, count, lean))
                level = next_stage(level, step.stage, siblings, self._source, step.repair)
                lean = None
        return ScenarioSet(level.frame[self._source.columns], level.probabilities, missing="keep")

    def _children(
        self, level: StageNodes, step: _Step, count: int, lean: np.ndarray | None
    ) -> Iterator[Children]:
        stage, moving = step.stage, step.stage.moving
        owed = np.zeros(stage.scores.shape[1] - moving)
        nodes = list(zip(level.probabilities, level.history, strict=True))
        for probability, history in progress("growing", nodes):
            neighbours, weights, values = step.regression.after(history)
            if self._sampling:
                drawn, probabilities = draw_rows(weights, min(count, len(weights)), self._rng)
                yield Children(probabilities, values[drawn], neighbours[drawn])
                continue
            values[:, :moving] = values[:, :moving].clip(*stage.limits)
            tilt = None if lean is None else lean[neighbours]
            cluster = clusters(values @ step.metric, weights, count, tilt)
            made = children(
                stage, Children(weights, values, neighbours), cluster, owed / probability
            )
            mean, states = weights @ values[:, moving:], made.scores[:, moving:]
            if not moving:
                made = replace(made, probabilities=reweighted(made.probabilities, states, mean))
            owed += probability * (mean - made.probabilities @ states)
            yield made


def own_tree(table: Table, steps: Steps, branching: Sequence[int]) -> ScenarioSet | None:
    """The rows themselves, if they already are a tree no larger than the one asked for."""
    first = Nodes.of(table.frame, steps[:1]).branching()[0]
    raw = first == len(table) > 1 and math.prod(branching[1:]) > 1
    if first > branching[0] or raw:
        return None
    nodes = Nodes.of(table.frame, steps)
    if any(has > most for has, most in zip(nodes.branching(), branching, strict=True)):
        return None
    rows, probabilities = nodes.firsts(len(steps)), nodes.probabilities(len(steps), table.weights)
    order = nodes.take(rows).depth_first()
    return ScenarioSet(table.frame.iloc[rows[order]], probabilities[order], missing="keep")


def _metric(
    scores: np.ndarray, end: int, width: int, matters: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The distance for clustering: in what the model reads now, and what that predicts."""
    now = np.where(matters[end - width : end], 1, _SIGNAL)
    future = scores[:, end:][:, matters[end:]]
    slopes = ridge(scores[:, :end], width, future, weights)[0][end - width :]
    both = np.hstack(
        [np.diag(now) / np.sqrt(max(float(now @ now), 1)), slopes / np.sqrt(max(len(future.T), 1))]
    )
    sizes, axes = np.linalg.eigh(both @ both.T)
    return axes[:, sizes > LEAST_VARIANCE] * np.sqrt(sizes[sizes > LEAST_VARIANCE])
