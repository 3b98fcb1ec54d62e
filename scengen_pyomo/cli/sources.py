"""Models that bring their own scenarios: SMPS files, and modules for mpi-sppy's driver."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..model.smps.locating import is_smps
from ..support.errors import ScengenError

if TYPE_CHECKING:
    from ..model.problem import Problem
    from ..scenarios import ScenarioSet


def own_scenarios(
    model: str,
    *,
    samples: int | None = None,
    module_args: str | Sequence[str] | None = None,
    seed: int = 0,
) -> tuple[Problem, ScenarioSet] | None:
    """None for an ordinary model file. A flag that does not fit the kind of file is refused."""
    from ..model.loading import load_model, may_be_driver_module
    from ..model.smps.reading import read_smps

    name, arguments = Path(model).name, _words(module_args)
    scenarios: ScenarioSet | None
    if is_smps(model):
        if arguments:
            raise ScengenError(
                f"--module-args is for a module written for mpi-sppy's driver, and {name} is in "
                "SMPS form. Leave it out. --samples sets the number of scenarios."
            )
        problem, scenarios = read_smps(model, samples=samples, seed=seed)
    elif samples is not None:
        raise ScengenError(
            f"--samples is for SMPS files, and {name} is not one. Use -n for fewer scenarios, "
            'or a module\'s own flag, as in --module-args "--num-scens 50".'
        )
    elif arguments or may_be_driver_module(model):
        problem, scenarios = load_model(model, arguments)
    else:
        return None
    return None if scenarios is None else (problem, scenarios)


def _words(given: str | Sequence[str] | None) -> list[str]:
    if not isinstance(given, str):
        return list(given or ())
    try:
        return shlex.split(given)
    except ValueError as error:
        raise ScengenError(
            f"Cannot split --module-args into words: {error}. Check its quotes."
        ) from None
