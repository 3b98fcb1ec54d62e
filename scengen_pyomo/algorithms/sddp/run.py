"""`solve(..., "sddp")`: from a table of paths to a lattice, its stage problems and a policy."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.table import Table, telling_rows
from ...generators.lattices.lattice import Lattice
from ...generators.sampling import draw_rows
from ...lp.result import Status, closed, relative_gap, without_noise
from ...model.first_stage import FirstStage
from ...model.problem import Problem
from ...model.risk import RiskMeasure, risk_averse
from ...policies.cut_policy import CutPolicy
from ...policies.horizon import CannotSplit, Rows
from ...policies.look_ahead import LookAhead
from ...policies.policy import Policy
from ...policies.rolling_horizon import RollingHorizon
from ...program.audit import audit_costs
from ...program.diagnosis import no_solution
from ...program.stochastic_program import StochasticProgram
from ...scenarios import ScenarioSet
from ...support.clock import Clock
from ...support.display import number, percent
from ...support.errors import ModelError, SolveError, listing, notice
from ...support.parallel import Workers
from ...support.runtime import one_blas_thread, progress
from ...support.threads import cached_property
from ..bounds import stopped_by
from ..ef import solve_extensive
from ..solution import SDDP, Settings, Solution, solution_of
from .dependence import Structure, find_structure
from .passes import NoOptimum
from .processes import Process
from .rivals import look_ahead_size, mean_costs, path_costs
from .splitting import split_stages
from .training import Trained, Training

_CHECKED_PATHS, _AUDITED_PATHS = 6, 2
_MOST_BUILT_CONSTANTS = 2_000
# Shares of the time limit for the relaxation, and for the integer passes. A rival gets the rest.
_RELAXED_SHARE, _INTEGER_SHARE = 0.25, 0.25
# Above the first gap a rival policy is tried, and above the second the user is told.
_RIVAL_GAP, _WIDE_GAP = 0.01, 0.02
_AFFORDABLE_SECONDS = 60.0  # In the rough seconds of `WorkEstimate`.


def solve_sddp(
    problem: Problem, paths: ScenarioSet, options: SDDP, settings: Settings, workers: Workers
) -> Solution:
    """Every rank makes the same set-up, and they share the passes."""
    with settings.clock.catching_ctrl_c(), one_blas_thread():
        job = _Job(problem, Process.of(problem, paths, options), settings, workers)
        try:
            return job.by_cuts()
        except CannotSplit as cause:
            return job.without_cuts(f"SDDP cannot split this problem into stages, as {cause}.")
        except NoOptimum as error:
            raise job.worded(error) from None


@dataclass(eq=False)
class _Job:
    """One solve. Costs are in the user's units here, and a maximised objective is negated."""

    problem: Problem
    process: Process
    settings: Settings
    workers: Workers
    history: list[dict[str, float]] = field(default_factory=list)

    def by_cuts(self) -> Solution:
        """Split the model, and train its cuts. With integers a rival policy may win."""
        clock, structure = self.settings.clock, self._structure
        integer = bool(structure.probes.pattern.integer.any())
        with progress("SDDP") as bar:
            training, best, status = self._relaxed(
                clock.share(_RELAXED_SHARE) if integer else clock, bar
            )
            if integer:
                self.history.clear()  # The relaxation's costs are no policy's.
                best, status = training.run(clock.share(_INTEGER_SHARE), integer=True)
        bound = min(closed(best.cost, training.bound), best.cost)
        policy = self._cut_policy(training, best)
        solution = self._solution(policy, self._unscaled(best.cost), self._unscaled(bound), status)
        if integer and status != Status.OPTIMAL:
            solution = self._with_rival(solution, policy, training.lattice)
        self._tell(solution, integer)
        return replace(solution, history=pd.DataFrame(self.history))

    def without_cuts(self, cause: str) -> Solution:
        """A tree is solved whole, and any other table by the rolling look-ahead."""
        if self.process.kind == "tree":
            notice(f"{cause} The tree's extensive form was solved instead.")
            return self._on_tree(self.process.table)
        notice(
            f"{cause} The policy is a rolling look-ahead instead, which solves the rest of the "
            "horizon on a few futures at each stage. It has no bound."
        )
        lattice, clock = self.process.lattice([[] for _ in self.process.steps]), self.settings.clock
        policy = self._look_ahead(lattice)
        costs = path_costs([policy], lattice, clock, self.workers, least=1)
        if np.isnan(policy._first).any():
            raise self.worded(NoOptimum(Status.INFEASIBLE))
        status = self.workers.from_root(Status.CONVERGED if clock.left else stopped_by(clock))
        return self._solution(policy, mean_costs(costs, self.settings.risk)[0], -math.inf, status)

    def worded(self, error: NoOptimum) -> SolveError:
        """The error for the user. A small tree, or one path that is unbounded, names the cause."""
        table, posed = self.process.tree, self._rows.program.problem
        if error.status == Status.UNBOUNDED or table:
            table = table or Table(self.process.reference, np.ones(1))
            program = StochasticProgram.of(posed, table.frame, table.weights)
            return no_solution(error.status, program, self.settings.clock)
        where = f"Stage {error.stage + 1} fails whatever came before it. " if error.stage else ""
        return SolveError(
            f"The model is infeasible: no policy satisfies every path of {self.process.name}, "
            f"which joins the stages of different rows. {where}Check the constraints, or let a "
            "penalised slack variable absorb extreme paths."
        )

    @cached_property
    def _rows(self) -> Rows:
        posed, process = risk_averse(self.problem, self.settings.risk), self.process
        return Rows(posed, process.reference, list(process.read), process.table.frame)

    @cached_property
    def _root(self) -> FirstStage:
        return self._rows.program.first_stage.take(slice(self._rows.program.widths[0]))

    @cached_property
    def _checked(self) -> pd.DataFrame:
        frame = self.process.table.frame
        return frame.iloc[telling_rows(frame, _CHECKED_PATHS)]

    @cached_property
    def _structure(self) -> Structure:
        process, rows = self.process, self._rows
        if not rows.program.work.on_arrays:
            raise CannotSplit(
                "compilation is off" if rows.program.work.linear else "it is not linear"
            )
        steps = [[name for name in names if name in process.read] for names in process.steps]
        rows.compile(self._checked)  # A real row's fault is the user's to hear of as it is.
        try:
            structure = find_structure(rows, process.table.frame, steps, guess=not process.tree)
        except CannotSplit:
            raise
        except ModelError as error:
            if process.kind == "tree":
                raise CannotSplit("build fails on a mix of its paths") from error
            raise ModelError(
                f"{error} SDDP builds the model for paths that mix the stages of several rows. "
                "Let it take them, or make a tree with generate (-n)."
            ) from error
        if structure.guessed:
            notice(
                f"No stage names {listing(structure.guessed, 3)}. SDDP decides each as soon as the "
                "rest of its constraints is known, and its bound takes that for granted. simulate "
                "decides them last, with the whole path known. Name them in their stages."
            )
        if "highs" not in self.problem.solver or self.settings.solver_options:
            notice("SDDP solves its stage problems by HiGHS, with options of its own.")
        return structure

    @cached_property
    def _constant(self) -> float:
        """The mean of the objective's constant, which no decision changes."""
        probes, table = self._structure.probes, self.process.tree or self.process.table
        if (place := probes.places.offset)[0] not in probes.varying:
            return float(probes.base[place[0]])
        most = len(table) if self._rows.program.compiler().spares_builds else _MOST_BUILT_CONSTANTS
        rows, weights = draw_rows(
            table.weights, min(len(table), most), self.process.rng("constant")
        )
        return float(weights @ self._rows.compile(table.frame.iloc[rows]).entries(place)[1:, 0])

    def _unscaled(self, cost: float) -> float:
        return self._structure.scaling.objective * cost + self._constant

    def _relaxed(self, clock: Clock, bar: Any) -> tuple[Training, Trained, Status]:
        """Train without integers. If feasibility is at stake, the extremes become nodes too."""
        training = self._training(bar, extremes=False)

        def at_stake() -> bool:
            return not self.process.is_given and any(len(one.feasibility) for one in training.cuts)

        found = training.run(clock, integer=False, until=at_stake)
        if not (at_stake() and self.workers.from_root(clock.left)):
            return training, *found
        try:
            guarded = self._training(bar, extremes=True)
            return guarded, *guarded.run(clock, integer=False)
        except NoOptimum:
            self.history.clear()
        found = training.run(clock, integer=False)
        notice(
            "No policy is feasible if the data's extremes follow each other, so this one may fail "
            "on unusual paths. simulate shows how often. A penalised slack variable would put a "
            "price on that."
        )
        return training, *found

    def _training(self, bar: Any, *, extremes: bool) -> Training:
        process, settings = self.process, self.settings

        def report(passes: int, cost: float, bound: float) -> None:
            cost, bound = (self._root.sign * self._unscaled(value) for value in (cost, bound))
            step = {"objective": cost, "bound": bound, "gap": relative_gap(cost, bound)}
            self.history.append({"iteration": passes, **step, "seconds": settings.clock.seconds})
            said = f"simulated {number(cost)}, bound {number(bound)}, for {process.name} alone"
            bar.set_postfix_str(said, False)
            bar.update(max(passes - bar.n, 0))

        lattice = process.lattice(self._structure.remembered, extremes=extremes)
        split = split_stages(self._rows, self._structure, process.steps, lattice, self._checked)
        self.history.clear()
        rng = process.rng("passes")
        return Training(split, lattice, process.is_given, settings.gap, self.workers, rng, report)

    def _shared(self) -> tuple[Problem, RiskMeasure | None, pd.DataFrame, bool]:
        """The fields that all policies have."""
        missing = bool(self.process.table.frame.isna().any(axis=None))
        return self.problem, self.settings.risk, self.process.reference, missing

    def _cut_policy(self, training: Training, best: Trained) -> CutPolicy:
        """The policy, audited on a few real paths against the model's own build."""
        if best.root is None:
            raise NoOptimum(Status.INFEASIBLE)
        structure, split, names = self._structure, training.split, self._root.names
        first = without_noise(best.root[: len(names)]) * structure.scaling.variable_units(names)
        policy = CutPolicy(
            *self._shared(),
            self._root.rounded(first),
            [name for name in self.process.table.frame if name in self.process.read],
            structure.timing,
            structure.scaling,
            training.lattice.tracker,
            split.states[:-1],
            best.cuts[:-1],
            split.limit,
        )
        paths = StochasticProgram.of(self.problem, self._checked.head(_AUDITED_PATHS))
        plan, costs = policy._evaluated(paths)
        if np.isfinite(costs).any():
            costs = np.where(np.isinf(costs), np.nan, costs)
            audit_costs(paths, plan, costs, self.settings.clock, self.workers)
        return policy

    def _look_ahead(self, lattice: Lattice) -> LookAhead:
        size = look_ahead_size(self._rows.program, self.process.rng("futures"))
        policy = LookAhead(*self._shared(), None, lattice, *size)
        _ = policy._traced  # Now, so that its first decision shows how long a decision takes.
        return policy

    def _with_rival(self, solution: Solution, policy: CutPolicy, lattice: Lattice) -> Solution:
        """The better of the cuts' policy and another: a small tree's optimum, or the look-ahead."""
        sign, clock, tree = self._root.sign, self.settings.clock, self.process.tree
        cost, bound = sign * solution.objective, sign * solution.bound
        if tree and self._rows.program.work.to_optimise(len(tree)) < _AFFORDABLE_SECONDS:
            try:
                whole = self._on_tree(tree)
            except SolveError:
                if self.workers.from_root(clock.left):
                    raise
                return solution
            better = whole if sign * whole.objective < cost else solution
            return replace(better, bound=sign * max(sign * whole.bound, bound), status=whole.status)
        if solution.gap <= _RIVAL_GAP:
            return solution
        rival = self._look_ahead(lattice)
        costs = path_costs([policy, rival], lattice, clock, self.workers, least=0)
        if not len(costs):
            notice("No time was left to compare the policy with a rolling look-ahead.")
            return solution
        ours, theirs = mean_costs(costs, self.settings.risk)
        if not theirs < ours:
            return solution
        notice(
            f"A rolling look-ahead did better than SDDP's cuts on {len(costs)} simulated paths "
            f"({number(sign * theirs)} against {number(sign * ours)}), so it is the policy."
        )
        # The difference on the same paths is known far better than either mean.
        cost = cost + theirs - ours if math.isfinite(cost + ours) else theirs
        return self._solution(rival, max(cost, bound), bound, solution.status)

    def _on_tree(self, tree: Table) -> Solution:
        """The extensive form, solved on rank 0."""
        settings, found = self.settings, None
        program = StochasticProgram.of(self.problem, tree.frame, tree.weights).with_risk(
            settings.risk
        )
        if self.workers.is_root:
            found = solve_extensive(program, settings.gap, settings.clock, settings.solver_options)
        if (found := self.workers.from_root(found)).point is None:
            raise no_solution(found.status, program, settings.clock)
        solution = solution_of(program, found)
        paths = ScenarioSet(tree.frame, tree.weights, missing="keep")
        policy = RollingHorizon.of(self.problem, settings.risk, paths, solution.decision)
        return replace(solution, policy=policy, process=self.process.kind)

    def _solution(self, policy: Policy, cost: float, bound: float, status: Status) -> Solution:
        objective, bound = (self._root.sign * value + 0.0 for value in (cost, bound))
        decision = self._root.to_dict(policy._first)
        return Solution(
            objective, bound, decision, status, policy=policy, process=self.process.kind
        )

    def _tell(self, solution: Solution, integer: bool) -> None:
        """Say what the solution leaves open."""
        name = self.process.name
        gap = f"a gap of {percent(solution.gap)} to the bound, which holds for {name} alone"
        if math.isinf(solution.objective):
            notice(
                f"The policy still gets stuck on some paths of {name}, so its mean cost is "
                "infinite. Allow more time, or add a penalised slack variable."
            )
        elif integer and solution.gap > _WIDE_GAP:
            notice(
                f"The policy has {gap}. With integers the bound is weak, so a gap this wide may be "
                "the bound's fault as well as the policy's."
            )
        elif solution.status.is_limit or solution.gap > _WIDE_GAP:
            notice(f"SDDP stopped ({solution.status}) with {gap}. A better policy may exist.")
