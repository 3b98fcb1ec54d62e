"""PH as mpi-sppy's hub, with a Lagrangian spoke for the bound and an xhat spoke for decisions."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from ...model.mpisppy.imports import sppy
from .lagrangian import Relaxation
from .monitor import Job, Monitor, multipliers_of, workers_of

CYLINDERS = 3


class _Patient:
    """A spoke that sleeps between polls, so that it takes no core from a rank with work."""

    def got_kill_signal(self) -> bool:
        time.sleep(0.001)
        return bool(super().got_kill_signal())  # type: ignore[misc]


class _Lagrangian(_Patient, sppy("cylinders.lagrangian_bounder").LagrangianOuterBound):  # type: ignore[misc]
    """mpi-sppy's own spoke reuses a scenario's last bound when it turns unbounded; this cannot."""

    def lagrangian_prep(self) -> None:
        self.opt.PH_Prep(attach_prox=False, defer_attach=False)
        job: Job = self.opt.options["scengen_job"]
        self._relaxation = Relaxation(job.hedged, workers_of(self.opt))

    def lagrangian(self, **_: Any) -> float:
        self._relaxation.offer(multipliers_of(self.opt))
        return (1 if self.opt.is_minimizing else -1) * self._relaxation.bound


class _Shuffle(_Patient, sppy("cylinders.xhatshufflelooper_bounder").XhatShuffleInnerBound):  # type: ignore[misc]
    pass


def spin(job: Job, arguments: dict[str, Any], hooks: dict[str, Any], comm: Any) -> Monitor | None:
    """Run the three cylinders. The hub's ranks get its monitor, offered the spoke's decision."""

    def with_options(**options: Any) -> dict[str, Any]:
        return arguments | {"options": arguments["options"] | options}

    hub = {
        "hub_class": sppy("cylinders.hub").PHHub,
        "opt_class": sppy("opt.ph").PH,
        "opt_kwargs": with_options() | hooks,
    }
    bounder = {
        "spoke_class": _Lagrangian,
        "opt_class": sppy("phbase").PHBase,
        "opt_kwargs": with_options(scengen_job=job),
    }
    solver_options = arguments["options"]["solver_options_layers"][0]["options"]
    searcher = {
        "spoke_class": _Shuffle,
        "opt_class": sppy("utils.xhat_eval").Xhat_Eval,
        "opt_kwargs": with_options(xhat_looper_options={"xhat_solver_options": solver_options}),
    }
    wheel = sppy("spin_the_wheel").WheelSpinner(hub, [bounder, searcher])
    wheel.run(comm_world=comm)
    opt, found = wheel.spcomm.opt, None
    if isinstance(wheel.spcomm, _Shuffle) and opt.first_stage_solution_available:
        scenario = next(iter(opt.local_scenarios.values()))
        found = [variable.value for variable in scenario._mpisppy_data.nonant_indices.values()]
    offers = [vector for vector in comm.allgather(found) if vector is not None]
    if wheel.strata_rank != 0:
        return None
    if offers:
        opt.extobject.incumbent.offer(np.array(offers, dtype=float))
    return opt.extobject
