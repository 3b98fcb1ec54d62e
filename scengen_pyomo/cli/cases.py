"""The problem and the table of a command, from a model and data, or from a model alone."""

from __future__ import annotations

import os
import shlex
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..data.table import Table
from ..model.smps.locating import is_smps
from ..support.errors import SampleNotice, ScengenError
from .inputs import read_data, read_model, with_settings

_NOT_GIVEN = (None, (), "error")
if TYPE_CHECKING:
    from ..model.problem import Problem
    from ..scenarios import ScenarioSet


@dataclass(frozen=True)
class Case:
    """`reading` holds the flags that say how to read `data`. `tree` is as for `read_smps`."""

    model: str
    data: str | None
    solver: str | None
    compilation: str | None
    samples: int | None
    module_args: str | None
    seed: int
    reading: Mapping[str, Any]
    tree: bool = True
    on_average: Sequence[str] | None = None

    @classmethod
    def of(cls, **flags: Any) -> Case:
        names = (
            "model",
            "data",
            "solver",
            "compilation",
            "samples",
            "module_args",
            "seed",
            "on_average",
        )
        return cls(**{name: flags.pop(name) for name in names}, reading=flags)

    def problem(self) -> Problem:
        own = self._own()
        return self._with_flags(own[0] if own else read_model(self.model))

    def open(self) -> tuple[Problem, Table, list[Hashable]]:
        """With the labels of the pinned rows. DATA takes the place of a model's own scenarios."""
        if self.data is not None:
            if self.samples is not None:
                raise ScengenError("--samples draws from SMPS files, in place of DATA. Give one.")
            problem = self.problem()
            return problem, *read_data(self.data, _seeing(problem), seed=self.seed, **self.reading)
        if (own := self._own()) is None:
            read_model(self.model)
            raise ScengenError(
                f"{self.model} needs a table: give DATA after it. Only SMPS files and modules for "
                "mpi-sppy's driver bring their own scenarios."
            )
        for name in (name for name, value in self.reading.items() if value not in _NOT_GIVEN):
            raise ScengenError(
                f"--{name} applies to DATA, and {self.model} has its own scenarios. Leave it out."
            )
        return self._with_flags(own[0]), Table(own[1].values, own[1].probabilities), []

    @property
    def lists_outcomes(self) -> bool:
        """Whether its table holds each stage's outcomes, and so no paths that could occur."""
        from ..model.smps.reading import has_independent_stages

        own = not self.tree and self.data is None and is_smps(self.model)
        return own and has_independent_stages(self.model)

    def _with_flags(self, problem: Problem) -> Problem:
        return with_settings(
            problem, solver=self.solver, compilation=self.compilation, on_average=self.on_average
        )

    def _own(self) -> tuple[Problem, ScenarioSet] | None:
        with warnings.catch_warnings():
            if self.data is not None:
                warnings.simplefilter("ignore", SampleNotice)
            return own_scenarios(
                self.model,
                samples=self.samples,
                module_args=self.module_args,
                seed=self.seed,
                tree=self.tree and self.data is None,
            )


def _seeing(problem: Problem) -> Problem:
    """The problem, asking also for what its stages see, so that no such column is set aside."""
    seen = [name for stage in problem.later_stages for name in stage.sees]

    def build(row: Mapping[Any, Any]) -> Any:
        for name in seen:
            row.get(name)
        return problem.build(row)

    return replace(problem, build=build) if seen else problem


def own_scenarios(
    model: str,
    *,
    samples: int | None = None,
    module_args: str | Sequence[str] | None = None,
    seed: int = 0,
    tree: bool = True,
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
        problem, scenarios = read_smps(model, samples=samples, seed=seed, tree=tree)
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
        # On Windows a backslash parts folders, and escapes nothing.
        words = shlex.shlex(given, posix=True)
        words.whitespace_split, words.commenters = True, ""
        words.escape = "" if os.name == "nt" else words.escape
        return list(words)
    except ValueError as error:
        raise ScengenError(
            f"Cannot split --module-args into words: {error}. Check its quotes."
        ) from None
