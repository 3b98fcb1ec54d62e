"""The scenario creator that mpi-sppy calls."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...data.nodes import Nodes
from ...data.table import plain_rows
from ...scenarios import ScenarioSet
from ...support.errors import ModelError, listing
from ..components import check_own_parts, freeze_foreign
from ..source import RowModel, build, first_stage_of, with_objective
from ..stages import Staged, stage_variables, steps_for
from .imports import sppy


class Creator:
    """Builds the scenario of a name. It depends on the name alone, so on no rank's state.

    mpi-sppy wants a tree's scenarios depth first, so the names go to the rows in that order.

    Attributes:
        order: The row of each name.
        all_nodenames: What mpi-sppy's classes take by that name. None with two stages.
    """

    def __init__(self, problem: Staged, scenarios: ScenarioSet, nodes: Nodes | None = None) -> None:
        frame, probabilities = scenarios.values, scenarios.probabilities
        self._problem, self._rows, self._probabilities = problem, plain_rows(frame), probabilities
        self._nodes = nodes = nodes or Nodes.of(frame, steps_for(problem, frame)[:-1])
        self.order = nodes.depth_first()
        self._row_of = dict(zip(scenarios.names, self.order.tolist(), strict=True))
        built = build(problem, self._rows[0])
        self.first_stage = first_stage_of(built)
        self._later = _names(stage_variables(problem, built)[1:])
        self._reached = [
            nodes.probabilities(stage, probabilities) for stage in range(len(nodes.of_row))
        ]
        self._node_names = nodes.with_leaves().names() if self._later else []
        self.all_nodenames = [name for level in self._node_names for name in level] or None

    def __call__(self, name: str, **_: Any) -> Any:
        if name not in self._row_of:
            raise ModelError(
                f"There is no scenario {name!r}. The names are scen0 to scen{len(self._rows) - 1}."
            )
        row = self._row_of[name]
        built = build(self._problem, self._rows[row], self.first_stage)
        if hasattr(built.model, "_mpisppy_data"):
            raise ModelError("build returned a model that is already in use. Make a fresh one.")
        check_own_parts(built.model)
        freeze_foreign(built.model)
        # mpi-sppy's PH adds its terms to the objective, which the user's constraints may use.
        with_objective(built, built.objective.expr)
        _give_values(built.first)
        sppy("utils.sputils").attach_root_node(built.model, 0, built.first)
        self._attach_later_nodes(built, self._nodes.of_row[:, row])
        built.model._mpisppy_probability = float(self._probabilities[row])
        return built.model

    def _attach_later_nodes(self, built: RowModel, path: np.ndarray) -> None:
        later = stage_variables(self._problem, built)[1:]
        if differing := set(_names(later)) ^ set(self._later):
            raise ModelError(
                f"The variables {listing(sorted(differing))} exist in some rows' models only. "
                "Declare those of later_stages in every row, even where they go unused."
            )
        attached = built.model._mpisppy_node_list
        for stage, variables in enumerate(later, 1):
            _give_values(variables)
            given = self._reached[stage][path[stage]] / self._reached[stage - 1][path[stage - 1]]
            name, parent = self._node_names[stage][path[stage]], attached[-1].name
            attached.append(
                sppy("scenario_tree").ScenarioNode(
                    name, float(given), stage + 1, 0, variables, built.model, parent_name=parent
                )
            )


def _give_values(variables: list[Any]) -> None:
    """A solver leaves a variable alone if the scenario never uses it."""
    for variable in variables:
        start = variable.value or 0
        low, high = variable.bounds
        start = start if low is None else max(start, low)
        if not variable.fixed:
            variable.set_value(start if high is None else min(start, high), skip_validation=True)


def _names(stages: list[list[Any]]) -> list[str]:
    return [variable.name for variables in stages for variable in variables]
