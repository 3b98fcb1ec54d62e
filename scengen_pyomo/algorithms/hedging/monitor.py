"""The extension that watches mpi-sppy's PH: it sets rho, keeps both bounds, and stops it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...lp.result import Status, closed, relative_gap
from ...model.mpisppy.imports import sppy
from ...program.diagnosis import no_solution
from ...program.stochastic_program import StochasticProgram
from ...support.display import percent
from ...support.errors import SolveError
from ...support.parallel import ALONE, Workers
from ...support.runtime import progress
from ..solution import Settings
from .consensus import node_means
from .incumbent import Incumbent
from .lagrangian import Relaxation
from .rho import default_rho

_PATIENCE = 40
_CHEAP_SECONDS = 2e-5
_BALANCED_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class Job:
    """Both programs are scaled alike, and so is `rho`, which is NaN where it is left to us.

    Attributes:
        hedged: The program that PH solves, with the risk measure's terms.
        evaluated: The one that decisions are evaluated on, with `settings.risk` applied after.
    """

    hedged: StochasticProgram
    evaluated: StochasticProgram
    rho: np.ndarray | None
    settings: Settings


def workers_of(ph: Any) -> Workers:
    return Workers(ph.mpicomm) if ph.n_proc > 1 else ALONE


def by_scenario(ph: Any, read: Any) -> np.ndarray:
    """Scenarios by first-stage variables, from all ranks: `read(scenario, key, variable)`."""
    own = [
        [read(scenario, *item) for item in scenario._mpisppy_data.nonant_indices.items()]
        for scenario in ph.local_scenarios.values()
    ]
    return workers_of(ph).joined(np.array(own, dtype=float))


def multipliers_of(ph: Any) -> np.ndarray:
    """PH's multipliers W, as costs: it adds them to a cost and takes them from a profit."""
    return by_scenario(ph, lambda scenario, key, _: scenario._mpisppy_model.W[key].value)


class Monitor(sppy("extensions.extension").Extension):  # type: ignore[misc]
    """Every rank of the PH cylinder has one, and all reach the same conclusions."""

    def __init__(self, ph: Any, job: Job) -> None:
        super().__init__(ph)
        self.job, self._probabilities, self._workers = job, job.hedged.probabilities, workers_of(ph)
        self.incumbent = Incumbent(job.evaluated, job.settings.risk, self._workers)
        self._relaxation = Relaxation(job.hedged, self._workers)
        # Otherwise a bound costs about as much as an iteration does.
        self._cheap = job.hedged.work.per_pair < _CHEAP_SECONDS
        self.bound = -np.inf
        self.status: Status | None = None
        self.history: list[dict[str, float]] = []
        self._gaps: list[float] = []
        self._states: set[bytes] = set()
        self._bar = progress("hedging") if ph.global_rank == 0 else None

    def pre_solve(self, subproblem: Any) -> None:
        clock = self.job.settings.clock
        if clock.limit < np.inf and "highs" in self.job.hedged.problem.solver and self.opt._PHIter:
            # One hard scenario must not hold up the limit; a floor lets each find some answer.
            subproblem._solver_plugin.options["time_limit"] = max(clock.left, 0.05)

    def post_solve(self, subproblem: Any, results: Any) -> Any:
        if self.opt._PHIter == 0 and not subproblem._mpisppy_data.solution_available:
            condition = str(results.solver.termination_condition)
            if condition == "infeasible":
                raise no_solution(Status.INFEASIBLE)
            if condition in ("error", "unknown"):
                raise RuntimeError(f"solver status {condition}")
            raise SolveError(
                f"A scenario has no optimum by itself ({condition}), which progressive hedging "
                "needs. Bound the first-stage variables, or use the extensive form."
            )
        return results

    def post_iter0(self) -> None:
        solutions = self._solutions()
        self._mean = node_means(self.job.hedged, solutions)
        self.incumbent.offer_consensus(solutions)
        self._offer_multipliers()  # Not mpi-sppy's own bound, which trusts the solver's interface.
        regret = self.incumbent.cost - self.bound
        if not 0 < regret < np.inf:
            regret = 0.1 * abs(self.bound) if 0 < abs(self.bound) < np.inf else 1.0
        rho = default_rho(self.job.hedged, self._relaxation.costs, solutions, regret)
        if self.job.rho is not None:
            rho = np.where(np.isnan(self.job.rho), rho, self.job.rho)
        self._first_rho = rho
        self._set_rho(rho)
        self._record(solutions)

    def enditer(self) -> None:
        solutions, iteration = self._solutions(), self.opt._PHIter
        self.incumbent.offer_consensus(solutions)
        if self.opt.spcomm is None and (self._cheap or iteration % 4 == 0):
            self._offer_multipliers()
        self._record(solutions)
        if self.job.rho is None:
            self._adapt(solutions)
        self._mean = node_means(self.job.hedged, solutions)

    def tighten(self) -> None:
        """Once hedging has stopped, improve its bound for a small part of the time it took."""
        cost, iterations = self.incumbent.cost, self.opt._PHIter

        def done() -> bool:
            close = relative_gap(cost, min(self._relaxation.bound, cost)) <= self.job.settings.gap
            return close or self._seconds() >= self.job.settings.clock.limit

        self._offer_multipliers()
        steps = min(10 * iterations, 400) if self._cheap else iterations // 4
        self._relaxation.ascend(cost, self._first_rho, steps, done)
        self.bound = max(self.bound, self._relaxation.bound)

    def _offer_multipliers(self) -> None:
        self._relaxation.offer(multipliers_of(self.opt))
        self.bound = max(self.bound, self._relaxation.bound)

    def _seconds(self) -> float:
        return self._workers.from_root(self.job.settings.clock.seconds)

    def post_everything(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _solutions(self) -> np.ndarray:
        return by_scenario(self.opt, lambda _, __, variable: variable.value)

    def _set_rho(self, rho: np.ndarray) -> None:
        self._rho = rho
        for scenario in self.opt.local_scenarios.values():
            for key, value in zip(scenario._mpisppy_data.nonant_indices, rho.tolist(), strict=True):
                scenario._mpisppy_model.rho[key] = value

    def _adapt(self, solutions: np.ndarray) -> None:
        """Balance each variable's residuals (Boyd et al. 2011, section 3.4.1), and break cycles."""
        stage, iteration = self._relaxation.first_stage, self.opt._PHIter
        mean, rho = node_means(self.job.hedged, solutions), self._rho
        if stage.integer.all():
            # The same solutions under the same multipliers will come round again and again.
            state = np.round(np.hstack([solutions, multipliers_of(self.opt) / rho]), 6).tobytes()
            if state in self._states:
                rho = rho * np.random.default_rng(iteration).uniform(0.3, 0.9, len(rho))
            self._states.add(state)
        if iteration <= _BALANCED_ITERATIONS:
            apart, moved = np.sqrt(
                self._probabilities @ np.stack([solutions - mean, mean - self._mean]) ** 2
            )
            factor = np.select([apart > 5 * moved + 1e-9, moved > 5 * apart + 1e-9], [1.3, 0.6], 1)
            # A large rho forces agreement on a poor decision, so it may fall further than rise.
            balanced = np.clip(rho * factor, self._first_rho / 1000, self._first_rho * 5)
            rho = np.where(stage.integer & (stage.high - stage.low <= 1), rho, balanced)
        if (rho != self._rho).any():
            self._set_rho(rho)

    def _record(self, solutions: np.ndarray) -> None:
        cost, sign = self.incumbent.cost, (1 if self.opt.is_minimizing else -1)
        if (hub := self.opt.spcomm) is not None:
            self.bound = max(self.bound, sign * hub.BestOuterBound)
            cost = min(cost, sign * hub.BestInnerBound)
        seconds = self._seconds()
        cost, self.bound = self._workers.from_root((cost, self.bound))
        mean = node_means(self.job.hedged, solutions)
        disagreement = float((self._probabilities @ np.abs(solutions - mean)).mean())
        gap = relative_gap(cost, closed(cost, self.bound))
        self._gaps.append(cost - self.bound)
        self.history.append(
            {
                "iteration": self.opt._PHIter,
                "objective": cost,
                "bound": closed(cost, self.bound),
                "gap": gap,
                "disagreement": disagreement,
                "seconds": seconds,
            }
        )
        motion = max(disagreement, np.abs(mean - self._mean).mean())
        earlier = self._gaps[-_PATIENCE - 1] if len(self._gaps) > _PATIENCE else np.inf
        if gap <= self.job.settings.gap:
            self.status = Status.OPTIMAL
        elif seconds >= self.job.settings.clock.limit:
            self.status = Status.TIME_LIMIT
        elif motion <= 1e-9 * (1 + np.abs(mean).mean()):
            self.status = Status.CONVERGED
        elif self._gaps[-1] > 0.98 * earlier:
            self.status = Status.STALLED
        if self._bar is not None:
            self._bar.set_postfix_str(f"gap {percent(gap)}", refresh=False)
            self._bar.update()


class Stop:
    """mpi-sppy's converger interface, answered by the monitor."""

    def __init__(self, ph: Any) -> None:
        self._monitor = ph.extobject

    def is_converged(self) -> bool:
        return self._monitor.status is not None
