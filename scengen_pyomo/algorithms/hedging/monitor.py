"""mpi-sppy's PH, and the extension that watches it: that sets rho, keeps both bounds, and stops it.

mpi-sppy runs the iterations, and updates the means and the multipliers across the ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...lp.pyomo_solver import solver_options
from ...lp.result import Status, closed, relative_gap
from ...model.mpisppy.imports import sppy
from ...program.diagnosis import no_solution
from ...support.display import percent
from ...support.errors import SolveError
from ...support.parallel import ALONE, Workers
from ...support.runtime import progress
from ...support.tolerances import SOLVER_FEASIBILITY, STRICT_FEASIBILITY
from ..bounds import stopped_by
from ..solution import Settings
from .incumbent import Incumbent
from .lagrangian import Relaxation
from .rho import balanced, default_rho
from .subproblems import Proximal, Subproblems

# It has stalled once so many iterations have left so much of the gap.
_PATIENCE, _STALLED_SHARE = 40, 0.98
_BOUND_EVERY = 2
_BALANCED_ITERATIONS = 100
_SHAKE = (0.3, 0.9)  # The range of the random factors on rho that break a cycle.
_USUAL_REGRET = 0.1  # As a share of the bound, until there is a decision.
# The ascent after PH takes twice its iterations, or more where these rough seconds allow.
_ASCENT_SECONDS, _FEWEST_ASCENT_STEPS = 0.5, 10


@dataclass(frozen=True, eq=False)
class Job:
    """All is as scaled, and so is `rho`, which is NaN where it is left to us.

    With `by_mpisppy`, mpi-sppy solves the bundles' Pyomo models, and otherwise `subproblems` does.
    """

    subproblems: Subproblems
    incumbent: Incumbent
    rho: np.ndarray | None
    settings: Settings
    workers: Workers
    by_mpisppy: bool


class BundledPH(sppy("opt.ph").PH):  # type: ignore[misc]
    """It solves its subproblems on all cores, and within the time limit."""

    def by_bundle(self, read: Callable[[Any, Any], Any]) -> np.ndarray:
        """Bundles by shared variables, from all ranks: `read(model, key)`."""
        models = self.local_scenarios.values()
        own = [[read(model, key) for key in model._mpisppy_data.nonant_indices] for model in models]
        return self.extobject.job.workers.joined(np.array(own, dtype=float))

    def solutions(self) -> np.ndarray:
        return self.by_bundle(lambda model, key: model._mpisppy_data.nonant_indices[key].value)

    def multipliers(self) -> np.ndarray:
        """PH's W, as costs: it adds them to a cost and takes them from a profit."""
        return self.by_bundle(lambda model, key: model._mpisppy_model.W[key].value)

    def set_rho(self, rho: np.ndarray) -> None:
        for model in self.local_scenarios.values():
            for key, value in zip(model._mpisppy_data.nonant_indices, rho.tolist(), strict=True):
                model._mpisppy_model.rho[key] = value

    def solve_loop(self, solver_options: Mapping[str, Any] | None = None, **_: Any) -> None:
        monitor: Monitor = self.extobject
        if self._PHIter and monitor.job.by_mpisppy:
            self._solve_models(monitor.job, solver_options or {})
            return
        solutions = monitor.proximal_pass() if self._PHIter else monitor.first_pass()
        for name, model in self.local_scenarios.items():
            values, data = solutions[int(name.removeprefix("scen"))].tolist(), model._mpisppy_data
            for variable, value in zip(data.nonant_indices.values(), values, strict=True):
                variable.set_value(value, skip_validation=True)
            data.solution_available, data.outer_bound = True, 0.0  # We keep our own bound.

    def _solve_models(self, job: Job, options: Mapping[str, Any]) -> None:
        if self._prox_approx:
            self._update_prox_approx()

        def solve(name: str) -> tuple[bool, list[Any]]:
            model, clock = self.local_scenarios[name], job.incumbent.clock
            if clock.left:
                limit = solver_options(self.options["solver_name"], None, clock)
                self.solve_one(limit | dict(options), name, model, need_solution=False)
            solved = model._mpisppy_data.solution_available or not clock.left
            return solved, [variable.value for variable in model.component_data_objects(pyo.Var)]

        found = ALONE.map(solve, list(self.local_scenarios), slow=job.subproblems.is_slow)
        for model, (solved, values) in zip(self.local_scenarios.values(), found, strict=True):
            model._mpisppy_data.solution_available = solved
            for variable, value in zip(model.component_data_objects(pyo.Var), values, strict=True):
                variable.set_value(value, skip_validation=True)


class Monitor(sppy("extensions.extension").Extension):  # type: ignore[misc]
    """Every rank has one, and all reach the same conclusions. Without `ph`, see `bound_only`."""

    def __init__(self, ph: BundledPH | None, job: Job) -> None:
        super().__init__(ph)
        self.job, self._bundles, self._incumbent = job, job.subproblems.bundles, job.incumbent
        self.relaxation = Relaxation(job.subproblems, job.incumbent, job.workers)
        self.status: Status | None = None
        self.history: list[dict[str, float]] = []
        self._states: set[bytes] = set()
        self._bar = progress("hedging")

    def first_pass(self) -> np.ndarray:
        """Each bundle's own optimum, which also gives the first bound."""
        bounds, solutions = self.relaxation.solve(np.zeros(self.relaxation.costs.shape))
        unsolved = np.isnan(solutions).any(axis=1)
        if (bounds == np.inf).any():
            raise no_solution(Status.INFEASIBLE)
        known = self._incumbent.decision
        timed = self.job.settings.clock.limit < np.inf or self._is_late()
        if unsolved.any() and not (timed and known is not None):
            raise SolveError(
                "A bundle of scenarios has no optimum by itself, which progressive hedging "
                "needs. Bound the first-stage variables, or use the extensive form."
            )
        if known is not None:  # Where the time has run out, any values will do.
            solutions[unsolved] = np.resize(known, solutions.shape[1])
        self.relaxation.gives_bounds = bool(unsolved.any() or bounds.min() > -np.inf)
        return solutions

    def proximal_pass(self) -> np.ndarray:
        """A bundle that gets no answer in time keeps its last."""
        proximal = Proximal(self._rho, self._mean, self._reach)
        solutions = self.job.subproblems.solve(
            self.opt.multipliers(), self.job.incumbent.clock, proximal
        )[1]
        return np.where(np.isnan(solutions), self.opt.solutions(), solutions)

    def post_iter0(self) -> None:
        solutions, bound = self.opt.solutions(), self.relaxation.bound
        self._incumbent.offer_consensus(solutions, self._bundles.probabilities)
        regret = self._incumbent.cost - bound
        if not 0 < regret < np.inf:
            size = min(abs(bound), abs(self._incumbent.cost))
            regret = _USUAL_REGRET * size if 0 < size < np.inf else 1.0
        rho = default_rho(self._bundles, self.relaxation.costs, solutions, regret)
        if self.job.rho is not None:
            given = self.job.rho[: len(rho)]
            rho = np.where(np.isnan(given), rho, given)
        self._first_rho = self._rho = rho
        self._mean, self._reach = self._bundles.node_means(solutions), np.zeros(len(rho))
        self._step(solutions)

    def enditer(self) -> None:
        solutions = self.opt.solutions()
        self._incumbent.offer_consensus(solutions, self._bundles.probabilities)
        if self._iteration % _BOUND_EVERY == 0 and not self._is_done():
            self.relaxation.offer(self.opt.multipliers())
        self._step(solutions)

    def finish(self) -> None:
        """Once hedging has stopped short of the gap, improve its decision and its bound."""
        if not self._is_done():
            self._incumbent.polish()
        if not self._is_done():
            self.relaxation.offer(self.opt.multipliers())
        program = self._bundles.program
        affordable = int(_ASCENT_SECONDS / program.work.to_optimise(len(program)))
        steps = max(2 * self._iteration, affordable, _FEWEST_ASCENT_STEPS)
        self.relaxation.ascend(self._first_rho, steps, self._is_done)
        self.history[-1] |= self._bounds()
        self._bar.close()

    def bound_only(self) -> None:
        """The first pass and nothing else, where there is no time to set up mpi-sppy's PH."""
        self._incumbent.offer_consensus(self.first_pass(), self._bundles.probabilities)
        step = {"iteration": 0, **self._bounds(), "disagreement": np.nan}
        self.history.append(step | {"seconds": self.job.settings.clock.seconds})
        self.status = Status.TIME_LIMIT
        self._bar.close()

    @property
    def _iteration(self) -> int:
        return self.opt._PHIter

    def _bounds(self) -> dict[str, float]:
        cost = self._incumbent.cost
        bound = closed(cost, self.relaxation.bound)
        return {"objective": cost, "bound": bound, "gap": relative_gap(cost, bound)}

    def _is_late(self) -> bool:
        return self.job.workers.from_root(not self._incumbent.deadline.left)

    def _is_done(self) -> bool:
        return self._bounds()["gap"] <= self.job.settings.gap or self._is_late()

    def _step(self, solutions: np.ndarray) -> None:
        """Note the iteration, decide whether to stop, and prepare the next one."""
        probabilities, mean = self._bundles.probabilities, self._bundles.node_means(solutions)
        apart, moved = np.sqrt(probabilities @ np.stack([solutions - mean, mean - self._mean]) ** 2)
        disagreement = float((probabilities @ np.abs(solutions - mean)).mean())
        step = {"iteration": self._iteration, **self._bounds(), "disagreement": disagreement}
        self.history.append(step | {"seconds": self.job.settings.clock.seconds})
        self._bar.set_postfix_str(f"gap {percent(step['gap'])}", refresh=False)
        self._bar.update()
        gaps = [past["objective"] - past["bound"] for past in self.history[-_PATIENCE - 1 :]]
        size = 1 + np.abs(mean).mean(axis=0)
        if step["gap"] <= self.job.settings.gap:
            self.status = Status.OPTIMAL
        elif self._is_late():
            self.status = self.job.workers.from_root(stopped_by(self.job.settings.clock))
        elif (np.maximum(apart, moved) <= STRICT_FEASIBILITY * size).all():
            self.status = Status.CONVERGED
        elif len(gaps) > _PATIENCE and gaps[-1] > _STALLED_SHARE * gaps[0]:
            self.status = Status.STALLED
        if self.job.rho is None and self._iteration:
            self._adapt(solutions, apart, moved)
        self.opt.set_rho(self._rho)
        # A variable that has not moved yet may go as far, in the cost of its square, as the others.
        reach = np.maximum(np.maximum(apart, moved), self._reach / 2)
        usual = np.sqrt((self._rho * reach**2).max() / self._rho) / len(reach) ** 0.5
        self._mean, self._reach = (
            mean,
            np.maximum(np.maximum(reach, usual), SOLVER_FEASIBILITY * size),
        )

    def _adapt(self, solutions: np.ndarray, apart: np.ndarray, moved: np.ndarray) -> None:
        stage, iteration = self._bundles.first_stage, self._iteration
        if stage.integer.all():
            # The same solutions under the same multipliers will come round again and again.
            state = np.hstack([solutions, self.opt.multipliers() / self._rho]).round(6).tobytes()
            if state in self._states:
                self._rho = self._rho * np.random.default_rng(iteration).uniform(
                    *_SHAKE, len(apart)
                )
            self._states.add(state)
        if iteration <= _BALANCED_ITERATIONS:
            binary = stage.integer & (stage.high - stage.low <= 1)
            self._rho = np.where(
                binary, self._rho, balanced(self._rho, self._first_rho, apart, moved)
            )


class Stop:
    """mpi-sppy's converger interface, answered by the monitor."""

    def __init__(self, ph: BundledPH) -> None:
        self._monitor = ph.extobject

    def is_converged(self) -> bool:
        return self._monitor.status is not None
