"""Progressive hedging with no settings, beside the extensive form and mpi-sppy's own PH.

python -m experiments.hedging [SSLP.csv ...] [--part peers|tree|cores|limit] [--limit 60]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from models import knapsack, lot_sizing, server_location
from scengen_pyomo.model.mpisppy.imports import sppy
from scengen_pyomo.support.output import hushed

from . import cases
from .measuring import watched
from .printing import markdown

GAP = 0.01
PEER_SHARE = 0.25  # Of the time limit. mpi-sppy looks at its clock only between iterations.

# A problem, its rows, the gap to ask for where that is not the method's own, and the most
# scenarios in one of mpi-sppy's bundles.
Job = tuple[sg.Problem, pd.DataFrame, float | None, int]


def jobs(tables: list[Path]) -> dict[str, Job]:
    sack, servers = knapsack.instance(), server_location.instance()
    found: dict[str, Job] = {}
    for rows, prices in ((200, True), (300, False), (2_000, True)):
        found[f"knapsack, {rows:,}"] = sack.problem(), sack.history(rows, prices), GAP, 100
    for rows in (200, 1_000):
        found[f"server location, {rows:,}"] = servers.problem(), servers.history(rows), GAP, 5
    for path in tables:
        case = cases.from_file(path)
        found[path.stem] = case.problem, case.data, None, min(5, len(case.data) // 2)
    return found


def by_solve(method: str, job: Job, limit: float) -> tuple[float, float]:
    solution = sg.solve(job[0], job[1], method, gap=job[2], time_limit=limit)  # type: ignore[arg-type]
    return solution.objective, solution.gap


def by_mpisppy(bundled: bool, job: Job, limit: float) -> tuple[float, float]:
    """With rho = 1. The decision is the rounded mean, and the bound from the last multipliers."""
    problem, scenarios = job[0], sg.ScenarioSet(job[1])
    options = {"solver_name": "highs", "PHIterLimit": 200, "defaultPHrho": 1.0, "convthresh": 1e-4}
    options |= {"verbose": False, "display_progress": False, "time_limit": PEER_SHARE * limit}
    options |= {"linearize_binary_proximal_terms": True, "turn_off_names_check": True}
    names, creator, keywords = scenarios.names, scenarios.creator(problem), {}
    if bundled:
        module = SimpleNamespace(
            scenario_creator=creator,
            kw_creator=lambda _: {},
            scenario_names_creator=lambda count, start=0: scenarios.names[start : start + count],
        )
        # Its bundles must be of one size.
        size = max(n for n in range(1, min(job[3], len(names)) + 1) if len(names) % n == 0)
        if size == 1:
            return np.nan, np.nan
        settings, bundler = (
            sppy("utils.config").Config(),
            sppy("utils.proper_bundler").ProperBundler(module),
        )
        settings.quick_assign("num_scens", int, len(names))
        settings.quick_assign("scenarios_per_bundle", int, size)
        names = bundler.bundle_names_creator(len(names) // size, cfg=settings)
        creator, keywords = bundler.scenario_creator, bundler.kw_creator(settings)
    with hushed():
        hedging = sppy("opt.ph").PH(options, names, creator, scenario_creator_kwargs=keywords)
        hedging.ph_main()
        hedging.Compute_Xbar()
        model = next(iter(hedging.local_scenarios.values()))
        means = (model._mpisppy_model.xbars[key] for key in model._mpisppy_data.nonant_indices)
        values = [float(np.round(mean.value)) for mean in means]
        bound = hedging.post_solve_bound()
    decision = dict(zip(scenarios.creator(problem).first_stage.names, values, strict=True))  # type: ignore[attr-defined]
    objective = sg.evaluate(problem, decision, scenarios).mean
    return objective, abs(objective - bound) / abs(objective)


METHODS: dict[str, Callable[[Job, float], tuple[float, float]]] = {
    "extensive form": partial(by_solve, "ef"),
    "PH": partial(by_solve, "ph"),
    "mpi-sppy's PH": partial(by_mpisppy, False),
    "with its bundles": partial(by_mpisppy, True),
}


def peers(tables: list[Path], limit: float) -> pd.DataFrame:
    """A cell has the seconds from the table to the decision, the objective and the proven gap."""
    sack, table = knapsack.instance(), {}
    for method in METHODS.values():  # So that no method pays for the imports.
        method((sack.problem(), sack.history(4), GAP, 2), 1)
    for name, job in jobs(tables).items():
        cells = {}
        for label, method in METHODS.items():
            started = time.perf_counter()
            objective, gap = method(job, limit)
            cells[label] = f"{time.perf_counter() - started:.2g} s, {objective:.2f}, {gap:.2%}"
        table[name] = cells
        print(name, cells, file=sys.stderr, flush=True)
    return pd.DataFrame(table).T.rename_axis("problem")


def tree() -> pd.DataFrame:
    """Lot sizing with integers in every stage, for 20 seconds."""
    paths = sg.read_table(cases.DATA / "demand_paths.csv")
    scenarios, table = sg.generate(paths, (20, 10, 4), problem=lot_sizing.problem), {}
    for method in ("ef", "ph"):
        started = time.perf_counter()
        solution = sg.solve(lot_sizing.problem, scenarios, method, time_limit=20)
        table[method] = {"seconds": time.perf_counter() - started, "objective": solution.objective}
        table[method]["gap, %"] = 100 * solution.gap
    return pd.DataFrame(table).T.rename_axis("method")


def cores() -> pd.DataFrame:
    """One job of a fixed number of iterations, as a whole command, on one core and on two."""
    table = {}
    mpiexec = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2"]
    launchers = {"one core": ["taskset", "-c", "0"], "two cores": [], "two ranks": mpiexec}
    with tempfile.TemporaryDirectory() as folder:
        model, rows = knapsack.__file__, Path(folder, "rows.csv")
        knapsack.instance().history(8_000).to_csv(rows, index=False)
        command = [sys.executable, "-m", "scengen_pyomo", "solve", model, str(rows), "--ph"]
        flags = ["--bundles", "24", "--max-iterations", "2", "--gap", "0", "--json"]
        for name, launcher in launchers.items():
            printed, seconds, memory = watched(
                [*launcher, *command, *flags], stderr=subprocess.DEVNULL
            )
            result = json.loads(printed)
            table[name] = {"seconds": seconds, "MB": memory, "objective": result["objective"]}
            table[name]["bound"] = result["bound"]
    return pd.DataFrame(table).T.rename_axis("on")


def time_limits() -> pd.DataFrame:
    """How long a solve to a gap of 0 really takes."""
    sack, servers, table = knapsack.instance(), server_location.instance(sites=12), []
    for name, problem, data, method in (
        ("knapsack, 3,000", sack.problem(), sack.history(3_000, True), sg.PH()),
        (
            "the same without bundles",
            sack.problem(),
            sack.history(3_000, True),
            sg.PH(bundles=3_000),
        ),
        ("server location, 12 sites, 200", servers.problem(), servers.history(200), sg.PH()),
    ):
        for limit in (2, 10):
            started = time.perf_counter()
            solution = sg.solve(problem, data, method, gap=0, time_limit=limit)
            row = {"problem": name, "limit": limit, "seconds": time.perf_counter() - started}
            table.append(row | {"status": solution.status, "gap, %": 100 * solution.gap})
    return pd.DataFrame(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=Path, help="SIPLIB tables, as for the yardstick")
    parser.add_argument("--part", choices=["peers", "tree", "cores", "limit"])
    parser.add_argument("--limit", type=float, default=60)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sg.Notice)
    parts: dict[str, Any] = {
        "peers": partial(peers, arguments.tables, arguments.limit),
        "tree": tree,
        "cores": cores,
        "limit": time_limits,
    }
    for name in [arguments.part] if arguments.part else parts:
        print(markdown(parts[name]()), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
