"""Many small scenario trees of one shape, each solved with its leading stages fixed.

This evaluates a first-stage decision on a tree, and gives a rolling horizon its next decisions.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.core import Constraint, ConstraintList

from ..data.nodes import Nodes
from ..lp.batches import NO_DECISION, solve_batches
from ..lp.pyomo_solver import solver_options
from ..lp.result import Status
from ..model.problem import changed
from ..model.source import RowModel
from ..model.stages import stage_variables
from ..model.standard_form import locate_rows
from ..model.walkers import identify_variables
from ..support.parallel import ALONE
from ..support.tolerances import SOLVER_FEASIBILITY
from .diagnosis import no_solution
from .extensive_form import Paths, join
from .plain_path import solve_pyomo_form
from .stochastic_program import StochasticProgram

_ENTRIES_AT_A_TIME = 2_000_000
_GAP = 1e-6
_FEW_TREES = 12  # So few are not worth loading the compiled simplex method for.


def solve_tree(tree: StochasticProgram, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`solve_subtrees` for one tree, with each row of `fixed` in turn."""
    places = np.tile(np.arange(len(tree)), (len(fixed), 1))
    return solve_subtrees(tree, places, tree.nodes, tree.probabilities, fixed)


def solve_subtrees(
    paths: StochasticProgram,
    places: np.ndarray,
    nodes: Nodes,
    probabilities: np.ndarray,
    fixed: np.ndarray,
    *,
    checked: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Each tree's least cost, inf if it has none, and its plan.

    Args:
        paths: Holds the rows of all the trees.
        places: Trees by paths: their positions in `paths`.
        nodes: The trees' shape. In the stages that are fixed, all paths share one node.
        probabilities: Those of a tree's paths.
        fixed: Trees by the variables of the first few stages.
        checked: Whether to keep the constraints and bounds that are on those alone.
    """
    if paths.batches is None:
        solve = partial(_by_pyomo, paths, nodes=nodes, probabilities=probabilities, checked=checked)
        tasks = list(zip(places, fixed, strict=True))
        found = ALONE.map(lambda task: solve(*task), tasks, "planning")
        costs, plans = (np.array(part) for part in zip(*found, strict=True))
    else:
        costs, plans = np.empty(len(fixed)), np.empty((*places.shape, sum(paths.widths)))
        batch_of_row, member = locate_rows(paths.batches)
        step = max(1, _ENTRIES_AT_A_TIME // (len(paths.batches[0].base) * places.shape[1]))
        kinds, kind_of_tree = np.unique(batch_of_row[places], axis=0, return_inverse=True)
        for kind, batch_of_path in enumerate(kinds):
            alike = np.flatnonzero(kind_of_tree.ravel() == kind)
            for some in np.split(alike, range(step, len(alike), step)):
                groups = []
                for index in np.unique(batch_of_path):
                    own = np.flatnonzero(batch_of_path == index)
                    groups.append(Paths(paths.batches[index], own, member[places[some][:, own]]))
                solved = _on_arrays(paths, groups, fixed[some], nodes, probabilities, checked)
                costs[some], plans[some] = solved
    if (costs == -np.inf).any():
        raise no_solution(Status.UNBOUNDED)
    return costs, plans


def _on_arrays(
    paths: StochasticProgram,
    groups: list[Paths],
    fixed: np.ndarray,
    nodes: Nodes,
    probabilities: np.ndarray,
    checked: bool,
) -> tuple[np.ndarray, np.ndarray]:
    count = fixed.shape[1]
    past = 0 if checked else int(np.searchsorted(np.cumsum(paths.widths), count, side="right"))
    form = join(groups, nodes, paths.widths, probabilities, past)
    parts = form.pattern.split(form.vectors)
    outside = np.abs(fixed - np.clip(fixed, parts.low[:, :count], parts.high[:, :count]))
    units = paths.scaling.variable_units(paths.first_stage.names[:count])
    allowed = (outside <= SOLVER_FEASIBILITY * (units + np.abs(fixed))).all(axis=1) | (not checked)
    parts.low[:, :count] = parts.high[:, :count] = fixed
    trees, many = form.as_batch().without_stages(), len(fixed) > _FEW_TREES
    (found,) = solve_batches(
        [trees], paths.scaling, NO_DECISION, gap=_GAP, columns=None, simplex=many
    )
    bounds, reached = (
        found.costs[:, 0],
        (parts.cost * found.points).sum(axis=1) + parts.offset[:, 0],
    )
    costs = np.where(np.isfinite(bounds), reached, bounds) / len(probabilities)
    return np.where(allowed, costs, np.inf), found.points[:, form.columns]


def _by_pyomo(
    paths: StochasticProgram,
    places: np.ndarray,
    fixed: np.ndarray,
    nodes: Nodes,
    probabilities: np.ndarray,
    checked: bool,
) -> tuple[float, np.ndarray]:
    problem = paths.problem

    def fix(built: RowModel) -> None:
        variables = [v for stage in stage_variables(problem, built) for v in stage][: len(fixed)]
        past = set(map(id, variables))
        for constraint in () if checked else built.model.component_data_objects(Constraint):
            if past.issuperset(map(id, identify_variables(constraint.body, include_fixed=False))):
                constraint.deactivate()
        built.model._fixed = ConstraintList()
        for variable, value in zip(variables, fixed.tolist(), strict=True):
            if not checked:
                variable.bounds = None, None
            if not variable.fixed:
                built.model._fixed.add(variable == value)

    tree = replace(paths.take(places, probabilities), problem=changed(problem, fix))
    tree.nodes = nodes
    found = solve_pyomo_form(tree, solver_options(problem.solver, _GAP))
    if found.point is None and not found.status.has_no_optimum:
        raise no_solution(found.status)
    empty = np.zeros((len(places), sum(paths.widths)))
    return found.cost, empty if found.point is None else found.point
