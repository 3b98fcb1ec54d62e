"""`write_model`: the extensive form as a file for any other solver."""

from __future__ import annotations

import os
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from ..data.nodes import Nodes
from ..data.table import Table, plain_rows
from ..files.writing import write_whole
from ..lp.scaling import Scaling
from ..lp.writers import listed, lp_lines, mps_lines
from ..model.mpisppy.creator import Creator
from ..model.mpisppy.imports import sppy
from ..model.problem import Problem, check_problem, refuse_own_probabilities
from ..model.risk import CVaR, checked_risk, risk_averse
from ..model.source import build
from ..model.stages import check_tree
from ..model.standard_form import Names, extract
from ..program.array_form import ArrayForm
from ..program.extensive import form_of
from ..program.pyomo_form import require_room_for_models
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import CompiledProblem
from ..program.tree_form import Tree
from ..scenarios import ScenarioSet
from ..support.errors import ModelError, ScengenError, notice
from ..support.output import hushed
from .solve import as_scenarios

_WRITERS = {".mps": mps_lines, ".lp": lp_lines}


def write_model(
    problem: Problem, scenarios: Any, path: str | os.PathLike[str], *, risk: CVaR | None = None
) -> None:
    """Write the extensive form that `solve` would solve, whole or not at all.

    It is in the model's own units and sense. First-stage variables keep their names, with round
    brackets, and the others get their scenario's, as in scen0.sell(rolls).

    Args:
        problem: A linear or quadratic model.
        scenarios: As in `solve`.
        path: A name that ends in .mps (free form) or .lp (CPLEX's form).
        risk: As in `solve`.
    """
    check_problem(problem)
    ending, scenarios = check_model_path(path), as_scenarios(scenarios)
    refuse_own_probabilities(problem, Table(scenarios.values, scenarios.probabilities))
    check_tree(problem, scenarios)
    problem, frame = risk_averse(problem, checked_risk(risk)), scenarios.values
    tree = Tree.of(problem, scenarios, Scaling()) if problem.later_stages else None
    evaluator = (
        tree.evaluator
        if tree
        else RecourseEvaluator(CompiledProblem(problem, frame, Scaling()), frame)
    )
    form = tree.form() if tree else form_of(evaluator, scenarios.probabilities)
    if form is None:
        content = _by_pyomo(problem, scenarios, tree.nodes if tree else None, ending)
    else:
        model = listed(
            form.program, evaluator.first_stage.sign / form.scale, *_names(form, evaluator)
        )
        content = "\n".join([*_WRITERS[ending](model), ""]).encode()
    write_whole(Path(path), content)
    if ending == ".mps" and evaluator.first_stage.sign < 0:
        notice(
            "The model maximises, which MPS says in an OBJSENSE section. CBC ignores that unless "
            "it is run with -max, and GLPK refuses it. Both read an .lp file as it is."
        )


def check_model_path(path: str | os.PathLike[str]) -> str:
    ending = Path(path).suffix.lower()
    if ending not in _WRITERS:
        raise ScengenError(f"Cannot write the model to {path}. End its name in '.mps' or '.lp'.")
    return ending


def _names(form: ArrayForm, evaluator: RecourseEvaluator) -> tuple[list[str], list[str]]:
    model, frame = evaluator.model, evaluator.frame
    traced = {row: t.names for t, f in model.compiler.by_trace(frame)[0] for row in f.rows.tolist()}

    @cache
    def of_row(row: int) -> Names:
        """Rows of one family may differ in their names."""
        return (
            traced.get(row)
            or extract(build(model.scaled, plain_rows(frame.iloc[[row]])[0])).names()
        )

    def named(origins: Any, kind: int) -> list[str]:
        return [
            f"scen{row}." * (row >= 0) + of_row(max(row, 0))[kind][own].removeprefix("_mpisppy_")
            for _, row, own in origins.tolist()
        ]

    return named(form.variables, 0), named(form.constraints, 1)


def _by_pyomo(problem: Problem, scenarios: ScenarioSet, nodes: Nodes | None, ending: str) -> bytes:
    """Here each scenario has its own copy of the first stage, and constraints tie the copies."""
    require_room_for_models(problem, scenarios, len(scenarios))
    creator = Creator(problem, scenarios, nodes)
    with hushed(), tempfile.TemporaryDirectory() as folder:
        form = sppy("utils.sputils").create_EF(scenarios.names, creator, suppress_warnings=True)
        draft = Path(folder, f"model{ending}")
        try:
            form.write(str(draft), io_options={"symbolic_solver_labels": True})
        except Exception as error:  # Each writer refuses in a way of its own.
            raise ModelError(
                f"An {ending} file holds linear and quadratic models only, and this one cannot be "
                f"written ({' '.join(str(error).split())[:200]}). Make it piecewise linear, or "
                "solve it here with another solver."
            ) from error
        return draft.read_bytes()
