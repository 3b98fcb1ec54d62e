"""`write_model`: the extensive form as a file for any other solver."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

from ..files.writing import write_whole
from ..lp.writers import listed, lp_lines, mps_lines
from ..model.first_stage import RISK_PREFIX
from ..model.problem import Problem, check_problem
from ..model.risk import RiskMeasure, checked_risk
from ..program.extensive_form import SHARED, extensive_form
from ..program.plain_path import pyomo_form
from ..program.stochastic_program import StochasticProgram
from ..support.errors import ModelError, ScengenError, notice
from ..support.output import hushed, restores_filters
from .solve import checked_scenarios

_WRITERS = {".mps": mps_lines, ".lp": lp_lines}


@restores_filters
def write_model(
    problem: Problem,
    scenarios: Any,
    path: str | os.PathLike[str],
    *,
    risk: RiskMeasure | None = None,
) -> None:
    """Write the extensive form to a file that other solvers read, whole or not at all.

    It is in the model's own units and sense. First-stage variables keep their names, with round
    brackets, and the others get their scenario's, as in `scen0.sell(rolls)`.

    Args:
        problem: The `Problem`, whose model must be linear or quadratic.
        scenarios: A `ScenarioSet`, or a table whose rows are the scenarios.
        path: A name that ends in .mps (free form) or .lp (CPLEX's form).
        risk: `CVaR(...)` or `WorstCase()`, to optimise in place of the mean.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> from pathlib import Path
        >>> sg.write_model(problem, days, "newsvendor.lp")
        >>> "scen4.short" in Path("newsvendor.lp").read_text()
        True
    """
    check_problem(problem)
    ending, scenarios = check_model_path(path), checked_scenarios(problem, scenarios)
    program = StochasticProgram.of(
        problem, scenarios.values, scenarios.probabilities, keeps_averages=True
    )
    program = program.with_risk(checked_risk(risk))
    if (form := extensive_form(program, scaled=False)) is None:
        content = _by_pyomo(program, ending)
    else:
        variables = [_label(*form.variable(j)) for j in range(len(form.variables))]
        constraints = [_label(*form.constraint(i)) for i in range(len(form.constraints))]
        model = listed(
            form.program, program.first_stage.sign / len(program), variables, constraints
        )
        content = "\n".join([*_WRITERS[ending](model), ""]).encode()
    write_whole(Path(path), content)
    if ending == ".mps" and program.first_stage.sign < 0:
        notice(
            "The model maximises, which MPS says in an OBJSENSE section. CBC ignores that unless "
            "it is run with -max, and GLPK refuses it. Both read an .lp file as it is."
        )


def check_model_path(path: str | os.PathLike[str]) -> str:
    ending = Path(path).suffix.lower()
    if ending not in _WRITERS:
        raise ScengenError(f"Cannot write the model to {path}. End its name in '.mps' or '.lp'.")
    return ending


def _label(name: str, path: int) -> str:
    name = name.removeprefix("_") if name.startswith(RISK_PREFIX) else name
    return name if path == SHARED else f"scen{path}.{name}"


def _by_pyomo(program: StochasticProgram, ending: str) -> bytes:
    """Here each scenario has its own copy of the first stage, and constraints tie the copies."""
    form, _ = pyomo_form(program)
    with hushed(), tempfile.TemporaryDirectory() as folder:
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
