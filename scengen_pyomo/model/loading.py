"""Model files: Python files that define `problem`, or are written for mpi-sppy's driver."""

from __future__ import annotations

import os
import re
import sys
import types
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ..data.families import expanded
from ..data.table import plain_rows, telling_rows
from ..scenarios import ScenarioSet
from ..support.errors import ModelError
from .mpisppy.driver_modules import from_driver_module, is_driver_module
from .mpisppy.imports import sppy
from .problem import Problem
from .source import Row, build, user_code_error

_PROBED_ROWS = 24
_DRIVER_SIGNS = re.compile(
    rb"scenario_creator|get_mpisppy_helper_object|from +(?!pyomo)\S+ +import *\*"
)


def load_problem(path: str | os.PathLike[str]) -> Problem:
    return _defined_problem(run_model_file(path), Path(path).name)


def load_model(
    path: str | os.PathLike[str], arguments: Sequence[str] = ()
) -> tuple[Problem, ScenarioSet | None]:
    """Either kind of file, run once. Only a driver's module brings scenarios.

    A file that is both counts as a driver's module if `arguments` are given.
    """
    module, name = run_model_file(path), Path(path).name
    has_problem = isinstance(getattr(module, "problem", None), Problem)
    if is_driver_module(module) and (arguments or not has_problem):
        return from_driver_module(module, name, arguments)
    problem = _defined_problem(module, name)
    if arguments:
        raise ModelError(
            f"{name} defines `problem`, and takes no --module-args. Those are for a module "
            "written for mpi-sppy's driver."
        )
    return problem, None


def may_be_driver_module(path: str | os.PathLike[str]) -> bool:
    """Told from its text, so that an ordinary model file need not run to be recognised."""
    return bool(_DRIVER_SIGNS.search(_source(Path(path))))


def _source(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read the model file {file}: {error.strerror}.") from None


def run_model_file(path: str | os.PathLike[str]) -> types.ModuleType:
    file = Path(path)
    source = _source(file)
    if b"mpisppy" in source:
        sppy("utils.xhat_eval")  # Imported by the file, it would print and leave a log file.
    module = types.ModuleType("scengen_model")
    module.__file__ = str(file.resolve())
    if (folder := str(file.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # It may import the files beside it, also later, in `build`.
    sys.modules[module.__name__] = module  # Dataclasses look their module up as they are made.
    try:
        exec(compile(source, module.__file__, "exec", dont_inherit=True), module.__dict__)
    except (Exception, SystemExit) as error:
        raise user_code_error(f"Running the model file {file.name}", error) from error
    finally:
        # Unlisted, its functions travel to worker processes by value.
        del sys.modules[module.__name__]
    return module


def _defined_problem(module: types.ModuleType, name: str) -> Problem:
    problem = getattr(module, "problem", None)
    if not isinstance(problem, Problem):
        raise ModelError(
            f"{name} must define `problem`, as in problem = sg.Problem(build, first_stage=['x'])."
        )
    return problem


def columns_asked_for(problem: Problem, frame: pd.DataFrame, withheld: list[Any]) -> list[Any]:
    """Which of the `withheld` columns the model asks for by name."""
    hidden = set(withheld)
    for values in plain_rows(frame.iloc[telling_rows(frame, _PROBED_ROWS)]):
        while hidden:
            row = Row({name: value for name, value in values.items() if name not in hidden})
            with suppress(ModelError):  # Any fault but a withheld column shows in the real run.
                build(problem, row)
            if hidden.isdisjoint(asked := expanded(row.absent, values)):
                break
            hidden -= set(asked)
    return [name for name in withheld if name not in hidden]
