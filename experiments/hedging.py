"""Progressive hedging with no settings: its accuracy, and its cost beside the extensive form's.

python -m experiments.hedging [SSLP.csv ...] [--part accuracy|cost|overhead]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import scengen_pyomo as sg
from models import farmer, knapsack, server_location
from scengen_pyomo.lp.highs import SMALL_MIP_OPTIONS
from scengen_pyomo.model.mpisppy.imports import sppy
from scengen_pyomo.support.output import hushed

from . import cases
from .measuring import fastest, watched
from .printing import markdown

KNAPSACK_SIZES = (8, 10, 12, 14, 16, 18, 20, 22, 24, 25)


def accuracy(tables: list[Path]) -> pd.DataFrame:
    jobs: dict[str, tuple[sg.Problem, Any]] = {}
    for seed, size in enumerate(KNAPSACK_SIZES):
        sack = knapsack.instance(seed)
        scenarios = sg.generate(sack.history(1_000, uncertain_prices=seed % 2 == 1), size)
        jobs[f"knapsack {seed}"] = sack.problem(), scenarios
    jobs["farmer"] = farmer.problem, sg.read_table(cases.DATA / "farmer_yields.csv")
    for path in tables:
        case = cases.from_file(path)
        jobs[path.stem] = case.problem, case.data
    table = {}
    for name, (problem, scenarios) in jobs.items():
        started = time.perf_counter()
        optimum = sg.solve(problem, scenarios).objective
        between = time.perf_counter()
        hedged = sg.solve(problem, scenarios, "ph")
        table[name] = {
            "scenarios": len(scenarios),
            "optimum": f"{optimum:,.1f}",
            "objective off, %": round(100 * abs(hedged.objective / optimum - 1), 4),
            "bound off, %": round(100 * (hedged.bound - optimum) / abs(optimum), 3),
            "EF seconds": between - started,
            "PH seconds": time.perf_counter() - between,
        }
    return pd.DataFrame.from_dict(table, "index").rename_axis("problem")


def cost() -> pd.DataFrame:
    """Whole commands, to a gap of 1%, on the server-location model."""
    command = [sys.executable, "-m", "scengen_pyomo", "solve", server_location.__file__]
    mpiexec = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2"]
    routes = {"EF": ([], []), "PH": ([], ["--ph"]), "PH, 2 ranks": (mpiexec, ["--ph"])}
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for size in (10, 50, 200):
            path = Path(folder, "scenarios.csv")
            sg.ScenarioSet(server_location.instance().history(size)).save(path)
            for name, (launcher, flags) in routes.items():
                limits = ["--gap", "1%", "--time-limit", "90", "--json"]
                whole = [*launcher, *command, str(path), *flags, *limits]
                printed, seconds, memory = watched(whole, stderr=subprocess.DEVNULL)
                result = json.loads(printed)
                row = {"scenarios": size, "method": name, "seconds": seconds, "MB": memory}
                table.append(
                    row | {"objective": result["objective"], "gap, %": 100 * result["gap"]}
                )
    return pd.DataFrame(table)


def overhead() -> pd.DataFrame:
    """Our call against mpi-sppy's PH with the same rho, iterations and solver options."""
    sack, servers = knapsack.instance(), server_location.instance()
    table = {}
    for name, problem, data, rho in (
        ("farmer, 30 scenarios", farmer.problem, cases.built_in()["farmer"].data.head(30), 0.1),
        ("knapsack, 25", sack.problem(), sack.history(25), 5.0),
        ("server location, 20", servers.problem(), servers.history(20), 1.0),
    ):
        scenarios, settings = sg.ScenarioSet(data), sg.PH(rho=rho, max_iterations=20)
        ours = partial(sg.solve, problem, scenarios, settings, gap=0)
        iterations = len(ours().history) - 1  # type: ignore[arg-type]
        direct = partial(_direct, problem, scenarios, rho, iterations)
        times = {"ours": fastest(ours, 3), "mpi-sppy": fastest(direct, 3)}
        table[name] = times | {"overhead, %": 100 * (times["ours"] / times["mpi-sppy"] - 1)}
    return pd.DataFrame(table).T.rename_axis("problem")


def _direct(problem: sg.Problem, scenarios: sg.ScenarioSet, rho: float, iterations: int) -> None:
    options = {
        "solver_name": "highs",
        "PHIterLimit": iterations,
        "defaultPHrho": rho,
        "convthresh": -1,
        "verbose": False,
        "display_progress": False,
        "linearize_binary_proximal_terms": True,
        "solver_options_layers": [
            {"when": "default", "options": SMALL_MIP_OPTIONS | {"mip_rel_gap": 0}}
        ],
    }
    with hushed():
        hedging = sppy("opt.ph").PH(options, scenarios.names, scenarios.creator(problem))
        hedging.ph_main()
        hedging.post_solve_bound()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=Path, help="SIPLIB tables, as for the yardstick")
    parser.add_argument("--part", choices=["accuracy", "cost", "overhead"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sg.Notice)
    parts: dict[str, Any] = {
        "accuracy": partial(accuracy, arguments.tables),
        "cost": cost,
        "overhead": overhead,
    }
    for name in [arguments.part] if arguments.part else parts:
        print(markdown(parts[name]()), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
