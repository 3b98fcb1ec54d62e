"""The Pyomo models that mpi-sppy's PH gets: one for each bundle, as if it were a scenario."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ...lp.solver_models import fill_model, set_domains
from ...model.mpisppy.annotations import staged_variables
from ...model.mpisppy.creator import Creator
from ...model.problem import Problem
from ...model.source import ModelSource
from ...model.stages import Stage
from ...program.extensive_form import extensive_form
from ...program.plain_path import pyomo_form
from ...scenarios import ScenarioSet
from .bundles import Bundles


class _BundleModels(ModelSource):
    """The variables to agree on are `stage0`, `stage1` and so on.

    Unless `complete`, the model has nothing else. mpi-sppy then keeps the multipliers and the means
    in it, and `Subproblems` does the solving.
    """

    def __init__(self, bundles: Bundles, complete: bool) -> None:
        self._bundles, self._complete = bundles, complete

    def __call__(self, row: Any) -> Any:
        model, shared = pyo.ConcreteModel(), []
        for stage, width in enumerate(self._bundles.widths):
            model.add_component(f"stage{stage}", variables := pyo.Var(range(width)))
            shared += variables.values()
        if not self._complete:
            model.cost = pyo.Objective(expr=0)
            return model
        program = self._bundles.subprogram(row["bundle"])
        if (form := extensive_form(program, scaled=False)) is not None:
            model.later = pyo.Var(range(len(form.variables) - len(shared)))
            fill_model(model, [*shared, *model.later.values()], form.program)
            model.cost.set_value(model.cost.expr / len(program))
            return model
        model.scen0, blocks = pyomo_form(program)
        own = staged_variables(blocks[0])[: len(shared)]
        low, high = np.array([variable.bounds for variable in own], dtype=float).T
        bounds = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
        set_domains(shared, *bounds, self._bundles.first_stage.integer)
        model.same = pyo.Constraint(range(len(shared)), rule=lambda _, j: shared[j] == own[j])
        return model


def creator_for(bundles: Bundles, *, complete: bool) -> Creator:
    later = [Stage(["bundle"], [f"stage{stage}"]) for stage in range(1, bundles.stages)]
    solver = bundles.program.problem.solver
    problem = Problem(
        _BundleModels(bundles, complete), ["stage0"], solver=solver, later_stages=later
    )
    numbers = pd.DataFrame({"bundle": range(len(bundles))})
    return Creator(problem, ScenarioSet(numbers, bundles.probabilities), bundles.nodes)
