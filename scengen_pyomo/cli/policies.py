"""What `scengen solve --sddp` does beside solving: a trial of its policy on paths held out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algorithms.solution import SDDP, Solution, process_name
from ..algorithms.solve import solve
from ..data.table import Table
from ..evaluation.simulate import simulate
from ..generators.sampling import draw_rows
from ..lp.result import Status
from ..model.problem import Problem
from ..model.risk import RiskMeasure
from ..policies.policy import Policy
from ..program.stochastic_program import StochasticProgram
from ..support.clock import Clock
from ..support.display import decision_facts
from ..support.errors import Notice, notice
from ..support.parallel import Workers
from .answers import Evaluated, Sections
from .trees import PlanValues, with_baselines

HOLD_OUT = 0.2
_FEWEST_ROWS = 5
# The policy for all rows gets this share of a time limit. The trial's gets at least the second.
_MAIN_SHARE, _LEAST_SHARE = 0.55, 0.2
# The baselines solve the whole horizon at each stage of each path, so the paths are limited.
_FEWEST_PATHS, _MOST_PATHS, _BASELINE_SECONDS = 5, 500, 40.0


@dataclass(frozen=True)
class Trial:
    """A policy, and the paths to simulate it on, with a title that says what they are."""

    policy: Policy
    known: Table  # What it was made from.
    paths: Table
    title: str
    held_out: bool


@dataclass(frozen=True)
class Trainer:
    """Solves on all ranks. Only the root has the table."""

    problem: Problem
    options: SDDP
    risk: RiskMeasure | None
    gap: float | None
    clock: Clock

    def on_all(self, table: Table | None, hold_out: float, workers: Workers) -> Solution:
        tried = workers.from_root(table and hold_out and len(table) >= _FEWEST_ROWS)
        return self._solve(table, self.clock.limit * (_MAIN_SHARE if tried else 1))

    def trial(
        self, solution: Solution, table: Table | None, hold_out: float, workers: Workers
    ) -> Trial | None:
        """A second policy, made without the held-out rows. A tree has none to spare."""
        if workers.from_root(solution.status == Status.INTERRUPTED):
            return None
        apart = hold_out > 0 and solution.process != "tree"
        kept = table
        rows = held = np.arange(len(table) if table else 0)
        if apart and table and len(table) < _FEWEST_ROWS:
            notice(f"With under {_FEWEST_ROWS} rows, none was held out to try the policy on.")
        if apart := workers.from_root(apart and len(rows) >= _FEWEST_ROWS):
            if table:
                count = np.clip(round(hold_out * len(rows)), 1, min(len(rows) - 2, _MOST_PATHS))
                held = np.sort(np.random.default_rng(self.options.seed).permutation(rows)[:count])
                kept = table.take(np.setdiff1d(rows, held))
            seconds = max(0.8 * self.clock.left, _LEAST_SHARE * self.clock.limit)
            with warnings.catch_warnings(action="ignore", category=Notice):  # They were given once.
                solution = self._solve(kept, workers.from_root(seconds))
            if solution.status == Status.INTERRUPTED:
                return None
        if table is None or kept is None or solution.policy is None:
            return None
        paths = self._affordable(table.take(held))
        title = f"On {len(paths):,} held-out paths, by a policy made from {len(kept):,} others"
        if not apart:
            some = "all" if len(paths) == len(table) else f"{len(paths):,} of the"
            title = f"On {some} {len(table):,} paths that the policy was made from"
        return Trial(solution.policy, kept, paths, title, apart)

    def _solve(self, table: Table | None, seconds: float) -> Solution:
        limit = seconds if seconds < math.inf else None
        return solve(
            self.problem, table, self.options, gap=self.gap, time_limit=limit, risk=self.risk
        )

    def _affordable(self, paths: Table) -> Table:
        program = StochasticProgram.of(self.problem, paths.frame)
        work, stages = program.work, len(program.widths)
        each = work.to_optimise(1) * (stages if program.first_stage.integer.any() else 1)
        count = int(_BASELINE_SECONDS / (stages * (each + program.new_row_seconds(0))))
        count = min(len(paths), max(_FEWEST_PATHS, min(count, _MOST_PATHS)))
        rows, weights = draw_rows(paths.weights, count, np.random.default_rng(self.options.seed))
        return Table(paths.frame.iloc[np.sort(rows)], weights[np.argsort(rows)])


@dataclass(frozen=True)
class PolicyAnswer:
    """The trial comes first, since the bound says nothing of real paths."""

    solution: Solution
    rows: int
    trial: Trial | None
    values: PlanValues | None

    def sections(self) -> Sections:
        solution, sections = self.solution, {}
        if self.trial and self.values:
            spread, *report = self._evaluated().sections().values()
            kept = {k: v for k, v in spread.items() if k not in ("mean", "first stage, recourse")}
            sections[self.trial.title] = self.values.facts("the rolling mean-value plan") | kept
            sections |= {"Report": report[0]} if report else {}
        if solution.decision:
            sections["Decision"] = decision_facts(solution.decision)
        facts = solution._value_facts() | {"status": solution.status}
        if self._passes is not None:
            facts["iterations"] = f"{self._passes:,}"
        return sections | {
            f"On {process_name(str(solution.process))}, from all {self.rows:,} rows": facts
        }

    def keys(self) -> dict[str, Any]:
        solution, keys = self.solution, {}
        if self.trial and self.values:
            keys = self.values.keys() | self._evaluated().keys()
            del keys["tree_value"]
            keys["held_out_rows"] = keys["rows"] if self.trial.held_out else 0
        names = ("objective", "bound", "gap", "status", "decision", "process")
        keys |= {name: getattr(solution, name) for name in names}
        holds = f"{process_name(str(solution.process))} alone"
        return keys | {"bound_holds_for": holds, "iterations": self._passes, "rows": self.rows}

    def fans(self) -> list[Any]:
        """The figure of the report, if there is one."""
        from ..plots import fans

        if self.trial and self.values and self.values.evaluation.report is not None:
            return [fans(self.values.evaluation.report, self.trial.paths.weights)]
        return []

    @property
    def _passes(self) -> int | None:
        history = self.solution.history
        return None if history is None else int(history["iteration"].iloc[-1])

    def _evaluated(self) -> Evaluated:
        assert self.trial and self.values
        return Evaluated(self.values.evaluation, self.trial.paths.weights)


def policy_answer(
    problem: Problem,
    solution: Solution,
    table: Table,
    trial: Trial | None,
    cvar_level: float,
    report: Sequence[str],
) -> PolicyAnswer:
    if trial is None:
        return PolicyAnswer(solution, len(table), None, None)
    found = simulate(problem, trial.policy, trial.paths, cvar_level=cvar_level, report=report)
    return PolicyAnswer(
        solution, len(table), trial, with_baselines(problem, found, trial.known, trial.paths)
    )
