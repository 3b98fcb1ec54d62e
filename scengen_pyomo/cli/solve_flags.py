"""What `scengen solve` is asked to do, and the flags that do not go together."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..algorithms.solution import PH
from ..data.table import Table
from ..files.decisions import ENDINGS
from ..lp.highs import SHOW_LOG
from ..model.problem import Problem
from ..model.risk import CVaR, RiskMeasure
from ..support.errors import ScengenError, notice
from .cases import Case
from .inputs import risk_from_flags
from .outputs import check_output

_ALGORITHMS = ("auto", "lshaped", "ph")
_NOT_WITH_TARGET = (
    "size",
    "gap",
    "time_limit",
    "cvar_weight",
    "pin",
    "solver_option",
    "solver_log",
)


@dataclass(frozen=True)
class SolveFlags:
    size: list[int] | None
    method: str | None
    target_gap: float | None
    auto: bool
    lshaped: bool
    ph: bool
    rho: float | None
    max_iterations: int | None
    plot: str | None
    gap: float | None
    time_limit: float | None
    cvar_weight: float | None
    cvar_level: float | None
    solver_option: tuple[str, ...]
    solver_log: bool
    report: list[str]
    output: str | None
    write_model: str | None

    @property
    def level(self) -> float:
        return CVaR.level if self.cvar_level is None else self.cvar_level

    @property
    def risk(self) -> RiskMeasure | None:
        return risk_from_flags(self.cvar_weight, self.cvar_level)

    @property
    def makes_scenarios(self) -> bool:
        return self.size is not None or self.target_gap is not None

    @property
    def algorithm(self) -> Literal["ef", "lshaped", "auto"] | PH:
        if self.ph:
            limit = PH.max_iterations if self.max_iterations is None else self.max_iterations
            return PH(rho=self.rho, max_iterations=limit)
        return "auto" if self.auto else "lshaped" if self.lshaped else "ef"

    @property
    def solver_options(self) -> dict[str, Any]:
        return dict(map(_option, self.solver_option)) | (
            {SHOW_LOG: True} if self.solver_log else {}
        )

    def method_for(self, problem: Problem, table: Table) -> str:
        # Selection takes whole rows, so it gives no tree, nor more scenarios than there are.
        whole_rows = not problem.later_stages and max(self.size or [0]) <= len(table)
        return self.method or ("selection" if whole_rows else "copula")

    def check(self, case: Case) -> None:
        """A flag that would have no effect is a mistake."""

        def given(*names: str) -> list[str]:
            values = vars(self) | {"pin": case.reading["pin"]}
            used = [n for n in names if values[n] not in (None, ()) and values[n] is not False]
            return ["-n" if name == "size" else "--" + name.replace("_", "-") for name in used]

        if len(algorithms := given(*_ALGORITHMS)) > 1:
            raise ScengenError(
                f"{algorithms[0]} cannot be combined with {algorithms[1]}. Leave one out."
            )
        if not self.ph and (flags := given("rho", "max_iterations")):
            raise ScengenError(f"{flags[0]} belongs to progressive hedging. Add --ph.")
        if self.plot and not algorithms:
            raise ScengenError("--plot draws a method's steps. Add --ph, --lshaped or --auto.")
        if self.plot and not (self.plot.endswith(".png") and Path(self.plot).parent.is_dir()):
            raise ScengenError("--plot takes the name of a .png file, in a folder that exists.")
        if self.target_gap is not None:
            if flags := given(*_NOT_WITH_TARGET, *_ALGORITHMS):
                raise ScengenError(
                    f"--target-gap cannot be combined with {flags[0]}. Leave one out."
                )
        elif self.size is None and (flags := given("method", "pin")):
            raise ScengenError(f"{flags[0]} needs -n. Without it, the rows are the scenarios.")
        inputs = {"data": case.data, "model": case.model}
        check_output("-o", self.output, inputs, ENDINGS)
        check_output("--write-model", self.write_model, inputs, (".mps", ".lp"))
        for text in self.solver_option:
            _option(text)
        if self.cvar_level is not None and self.cvar_weight is None:
            notice("Without --cvar-weight, --cvar-level changes the report and not the decision.")


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise ScengenError(f"--solver-option takes NAME=VALUE, as in presolve=off, not {text!r}.")
    for kind in (int, float):
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value)
