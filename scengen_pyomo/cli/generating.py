"""`scengen generate`."""

from __future__ import annotations

from typing import Any

from ..files.saved import to_text
from ..files.writing import check_destination
from ..generators.copula.methods import Copula
from ..model.smps.locating import is_smps
from ..reduction.generate import generate
from ..support.errors import ScengenError
from ..support.parallel import world
from .cases import Case
from .inputs import read_data
from .outputs import check_output


def run(
    *,
    size: list[int],
    method: str | None,
    equal_probabilities: bool,
    output: str | None,
    **flags: Any,
) -> bytes:
    if not world().is_root:
        return b""
    case = _case(flags)
    output = None if output == "-" else output
    if output is not None:
        check_destination(output)
        check_output("-o", output, {"data": case.data, "model": case.model})
    if equal_probabilities and method not in (None, "copula"):
        raise ScengenError("--equal-probabilities is an option of --method copula.")
    problem = None
    if case.model:
        problem, table, pinned = case.open()
    else:
        table, pinned = read_data(flags["data"], None, seed=case.seed, **case.reading)
    # A module's scenarios are just names, so only the model can tell them apart.
    named = problem and not (case.data or is_smps(case.model) or problem.later_stages)
    method = method or ("selection" if named else None)
    options = Copula(equal_probabilities=True) if equal_probabilities else method
    scenarios = generate(table, size, options, seed=case.seed, pin=pinned, problem=problem)
    if output is None:
        return to_text(scenarios.to_frame(), ",").encode()
    scenarios.save(output)
    return b""


def _case(flags: dict[str, Any]) -> Case:
    data = flags["data"]
    if not flags["model"] and data and (data.endswith(".py") or is_smps(data)):
        flags = flags | {"model": data, "data": None}
    case = Case.of(**flags)
    if not case.model and (case.samples or case.module_args):
        raise ScengenError(
            "--samples is for SMPS files, and --module-args for a module written for mpi-sppy's "
            "driver. Leave them out for a table."
        )
    return case
