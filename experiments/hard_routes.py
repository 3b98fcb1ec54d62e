"""One route on one hard case, in a process of its own. Each finding is a line of JSON.

python -m experiments.hard_routes FOLDER CASE ROUTE LIMIT FILE
"""

import json
import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from models import server_location

from . import hard_models, peers

INTEGER = ("facility_location", "unit_commitment", "network_design")
CLASSIC = ("lands", "gbd", "20term", "ssn", "storm")
WHOLE = ("4node_32768", "sslp_10_50_1000", "dcap233_200")
GAP = 1e-4

Report = Callable[..., None]


def load(folder: Path, case: str) -> tuple[sg.Problem, sg.ScenarioSet]:
    """A classic problem is named with its count of rows, as in ssn:1000."""
    name, _, rows = case.partition(":")
    if name in INTEGER:
        problem, data = getattr(hard_models, name)(folder)
        return problem, sg.ScenarioSet(data)
    sample: dict[str, Any] = {"samples": int(rows)} if rows else {}
    return sg.read_smps(folder / "smps" / f"{name}.cor", **sample)


def by_solve(
    method: Any, own: dict[str, str], problem: Any, rows: Any, limit: float, report: Report
) -> None:
    found = sg.solve(problem, rows, method, gap=GAP, time_limit=limit, solver_options=own)
    if method in ("auto", "lshaped") and found.history is not None:
        for step in found.history.drop_duplicates("objective").to_dict("records")[:-1]:
            report(seconds=step["seconds"], value=step["objective"], bound=step["bound"])
        best = found.history["seconds"][found.history["objective"].idxmin()]
        report(seconds=best, value=found.objective)
    report(decision=found.decision, bound=found.bound, proven=found.gap <= GAP * 1.001)


def by_reduction(k_means: bool, problem: Any, rows: Any, limit: float, report: Report) -> None:
    """Sets that triple. Each is timed as if it were the only one, which favours this route."""
    frame, size = rows.values, 5
    while size < len(frame):
        started = time.monotonic()
        if k_means:
            centres, shares, _ = peers.k_means(frame.to_numpy(dtype=float), size, 0)
            whole = frame.isin([0, 1]).all().to_numpy()  # A client is present, or is not.
            centres = np.where(whole, centres.round(), centres)
            few = sg.ScenarioSet(pd.DataFrame(centres, columns=frame.columns), shares)
        else:
            few = sg.generate(rows, size, "sampling")
        left = max(limit - (time.monotonic() - started), 1e-3)
        decision = sg.solve(problem, few, gap=GAP, time_limit=0.95 * left).decision
        report(seconds=(seconds := time.monotonic() - started), decision=decision)
        if seconds > limit / 3:
            return
        size *= 3


def by_mpisppys_lshaped(problem: Any, rows: Any, limit: float, report: Report) -> None:
    from mpisppy.opt.lshaped import LShapedMethod

    class Watcher:
        def __init__(self, method: Any, *_: Any) -> None:
            self.method = method

        def convergence_value(self) -> None:
            decision = {x.name: x.value for x in self.method.root_vars}
            report(decision=decision, bound=self.method._LShaped_bound)

        def is_converged(self) -> bool:
            return False

    options = {"root_solver": "highs", "sp_solver": "highs", "max_iter": 10**6, "verbose": False}
    method = LShapedMethod(options, rows.names, rows.creator(problem))
    method.lshaped_algorithm(Watcher)
    Watcher(method).convergence_value()


# Each route, and whether it takes the cores through MPI.
ROUTES: dict[str, tuple[Callable[..., None], bool]] = {
    "auto": (partial(by_solve, "auto", {}), False),
    "lshaped": (partial(by_solve, "lshaped", {}), False),
    "HiGHS simplex": (partial(by_solve, "ef", {}), False),
    "HiGHS interior point": (partial(by_solve, "ef", {"mip_lp_solver": "ipm"}), False),
    "mpi-sppy L-shaped": (by_mpisppys_lshaped, True),
    "PH": (partial(by_solve, "ph", {}), True),
    "sampling": (partial(by_reduction, False), False),
    "k-means": (partial(by_reduction, True), False),
}


def main(folder: str, case: str, route: str, limit: str, file: str) -> None:
    from scengen_pyomo.support.parallel import world

    warnings.simplefilter("ignore")
    problem, rows = load(Path(folder), case)
    work, workers = ROUTES[route][0], world()
    if route == "HiGHS interior point" and case.partition(":")[0] in (*CLASSIC, "4node_32768"):
        work = partial(by_solve, "ef", {"solver": "ipm"})
    servers = server_location.instance()  # Every route starts with the compiled code loaded.
    sg.solve(servers.problem(), servers.history(4), "lshaped")
    started = time.monotonic()

    def report(**facts: Any) -> None:
        if workers.is_root:
            with Path(file).open("a") as lines:
                print(json.dumps({"seconds": time.monotonic() - started} | facts), file=lines)

    report(value=math.inf)
    try:
        work(problem, rows, float(limit), report)
    except sg.SolveError as error:
        print(f"{route} on {case}: {error}", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
