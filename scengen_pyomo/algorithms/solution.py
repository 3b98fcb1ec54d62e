"""What `solve` takes and returns."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..files.decisions import write_decision
from ..lp.result import Result, Status, relative_gap
from ..model.risk import RiskMeasure
from ..policies.policy import Policy
from ..program.stochastic_program import StochasticProgram
from ..support.clock import Clock
from ..support.display import Summary, decision_facts, number, percent
from ..support.errors import ScengenError, check_amount, check_choice, check_count, counted


@dataclass(frozen=True, kw_only=True)
class PH:
    """Options of progressive hedging, to give as the `method` of `solve`.

    Attributes:
        rho: The weight of the penalty on disagreement between scenarios: one number, or one for
            each variable's name. It then stays fixed. By default it comes from the model's costs
            and the scenarios' spread, and adapts.
        max_iterations: The iteration limit.
        options: Passed on to mpi-sppy's PH, over our own settings. With any, mpi-sppy also solves
            the bundles itself, which is slower.
        bundles: How many groups of scenarios are each solved as one. As many as there are scenarios
            is plain PH. By default the model, the rows and the workers decide.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> round(sg.solve(problem, days, sg.PH(bundles=2)).objective)
        48
    """

    rho: float | Mapping[str, float] | None = None
    max_iterations: int = 200
    options: Mapping[str, Any] = field(default_factory=dict)
    bundles: int | None = None

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations, least=0)
        if self.bundles is not None:
            check_count("bundles", self.bundles)
        if self.rho is not None:
            for value in self.rho.values() if isinstance(self.rho, Mapping) else [self.rho]:
                check_amount("rho", value)


@dataclass(frozen=True, kw_only=True)
class SDDP:
    """Options of stochastic dual dynamic programming, to give as the `method` of `solve`.

    Attributes:
        nodes: The most nodes in a stage. By default it is 20 for a fitted process, and otherwise
            200.
        process: How the rows become a stochastic process. "fitted" fits one with memory, unless the
            rows already form a tree. "independent" takes each stage's values as they are, whatever
            came before them. "tree" takes the rows as a tree's paths, even where that lets a
            decision anticipate the future.
        seed: The same seed gives the same policy, if no time limit is reached.

    Examples:
        With the problem `staged` and its `paths`, from the example of `Stage`:

        >>> policy = sg.solve(staged, paths, sg.SDDP(process="tree")).policy
        >>> policy.decide({"forecast": 35})
        {'late': 20.0}
    """

    nodes: int | None = None
    process: Literal["fitted", "independent", "tree"] = "fitted"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.nodes is not None:
            check_count("nodes", self.nodes)
        check_choice("process", self.process, ("fitted", "independent", "tree"))
        check_count("seed", self.seed, least=0)


def process_name(process: str) -> str:
    return "the tree" if process == "tree" else f"the {process} process"


@dataclass(frozen=True)
class Settings:
    """The arguments of `solve` that every algorithm takes. `clock` holds the time limit.

    Attributes:
        start: A first decision, if there is one already. It need not hold in every row.
        patient: Go on past the limit until a decision is known to hold in every row.
    """

    risk: RiskMeasure | None
    gap: float
    clock: Clock
    solver_options: Mapping[str, Any]
    start: np.ndarray | None = None
    patient: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Summary):
    """The result of `solve`: a feasible decision, and its objective in the model's own sense.

    Attributes:
        objective: The decision's expected objective, or its risk if a `risk` was given.
        bound: No decision does better than this. Infinite if the solver proves nothing.
        decision: The first-stage values by their Pyomo names.
        status: Why the solve stopped: "optimal" (within the gap asked for), "time limit",
            "iteration limit", "interrupted", or for an iterative method "converged" or "stalled".
        history: For an iterative method, a row for each iteration.
        later_decisions: With `later_stages`, a row for each of their nodes: its stage and
            probability, what is seen there, and what is decided there.
        estimated_from: None, unless there was no time to evaluate the decision in every scenario.
            Then `objective` is an estimate from this many, and the decision may be infeasible in
            the others.
        policy: The rule for all stages. A pickle of the solution leaves it out: use its `save`.
        process: From SDDP, the process for which alone the objective and the bound hold:
            "fitted", "independent" or "tree". The objective is then the policy's simulated mean.
    """

    objective: float
    bound: float
    decision: dict[str, float]
    status: Status
    history: pd.DataFrame | None = None
    later_decisions: pd.DataFrame | None = None
    estimated_from: int | None = None
    policy: Policy | None = None
    process: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"policy": None}  # It holds the user's model.

    @property
    def gap(self) -> float:
        """The relative optimality gap, `|objective - bound| / |objective|`."""
        return relative_gap(self.objective, self.bound)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the decision to a file, which `evaluate` and the command can read.

        Args:
            path: A name that ends in .json for JSON, or .xlsx for Excel. Otherwise the file is CSV.
        """
        write_decision(self.decision, path)

    def plot(self) -> Any:
        """The convergence of an iterative method, as a matplotlib Figure."""
        from ..plots import convergence

        if self.history is None:
            raise ScengenError(
                "The extensive form has no history to plot. The iterative methods have."
            )
        return convergence(self.history, self.process and process_name(self.process))

    def _value_facts(self) -> dict[str, str]:
        objective, bound = (
            self._worded_objective(),
            f"{number(self.bound)} (gap {percent(self.gap)})",
        )
        if self.process is None:
            return {"objective": objective, "bound": bound}
        process = process_name(self.process)
        return {
            "objective": f"{objective}, simulated on {process}",
            "bound": f"{bound}, for {process} alone" if np.isfinite(self.bound) else "none",
        }

    def _worded_objective(self) -> str:
        if self.estimated_from is None:
            return number(self.objective)
        return f"{number(self.objective)} (an estimate, from {counted(self.estimated_from, 'row')})"

    def _facts(self) -> dict[str, str]:
        facts: dict[str, str] = {"status": self.status, **self._value_facts()}
        facts |= decision_facts(self.decision, "decision ")
        if self.later_decisions is not None:
            facts["later decisions"] = f"at {len(self.later_decisions):,} nodes"
        return facts


def solution_of(
    program: StochasticProgram, found: Result, history: Sequence[Mapping[str, float]] = ()
) -> Solution:
    """In the model's own sense. The point is a plan, or with two stages a decision.

    `history` is in costs on `program.scaled()`, where the iterative methods work.
    """
    stage, steps = program.first_stage, pd.DataFrame(history) if history else None
    if steps is not None:
        steps[["objective", "bound"]] *= stage.sign * program.scaling.objective
    plan = stage.rounded(np.atleast_2d(found.point))
    root = slice(program.widths[0])
    return Solution(
        objective=stage.sign * found.cost + 0.0,
        bound=stage.sign * found.bound + 0.0,
        decision=stage.take(root).to_dict(plan[0, root]),
        status=found.status,
        history=steps,
        later_decisions=_by_node(program, plan) if program.problem.later_stages else None,
    )


def with_one_step(solution: Solution, clock: Clock) -> Solution:
    """With a history of one line, for an iterative method that had no other."""
    step = {name: [getattr(solution, name)] for name in ("objective", "bound", "gap")}
    history = pd.DataFrame({"iteration": [0], **step, "seconds": [clock.seconds]})
    return replace(solution, history=history)


def _by_node(program: StochasticProgram, plan: np.ndarray) -> pd.DataFrame:
    """`Solution.later_decisions`."""
    nodes, ends, levels = program.nodes, np.cumsum(program.widths), []
    named, node_names = pd.DataFrame(plan, columns=list(program.first_stage.names)), nodes.names()
    for stage, columns in enumerate(program.steps, 1):
        rows, probabilities = nodes.firsts(stage), nodes.probabilities(stage, program.probabilities)
        facts = pd.DataFrame({"stage": stage + 1, "probability": probabilities}, index=rows)
        clashing = {name: f"{name} (seen)" for name in [*facts.columns, *named.columns]}
        seen = program.frame.iloc[rows][columns].rename(columns=clashing).set_axis(rows)
        decided = named.iloc[rows, ends[stage - 1] : ends[stage]]
        decided = decided.rename(columns={name: f"{name} (decided)" for name in facts.columns})
        level = pd.concat([facts, seen, decided], axis=1)
        levels.append(level.set_axis(pd.Index(node_names[stage], name="node")))
    return pd.concat(levels)
