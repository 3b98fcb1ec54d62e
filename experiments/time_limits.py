"""`auto` beside the plain extensive form under one time limit, on three of mpi-sppy's examples.

python -m experiments.time_limits EXAMPLES [--cases battery sizes uc] [--limit 10]

EXAMPLES is the folder of that name in mpi-sppy's repository. Its `uc` needs Egret.
"""

import argparse
import importlib
import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg
from scengen_pyomo.model.mpisppy.imports import sppy
from scengen_pyomo.support.output import hushed

from .printing import markdown


class Example(NamedTuple):
    creator: Any
    names: list[str]
    keywords: dict[str, Any]


def example(name: str, examples: Path) -> Example:
    files = (examples / name).rglob("uc_funcs.py" if name == "uc" else f"{name}.py")
    file = min(files, key=lambda path: len(path.parts))
    sys.path.insert(0, str(file.parent))
    creator = importlib.import_module(file.stem).scenario_creator
    if name == "battery":
        keywords: dict[str, Any] = {"solar_filename": str(file.with_name("solar.csv")), "lam": 467}
        return Example(creator, [f"s{index}" for index in range(50)], keywords)
    count = 10 if name == "sizes" else 3
    keywords = {"scenario_count": count}
    keywords |= {"path": str(file.with_name(f"{count}scenarios_r1"))} if name == "uc" else {}
    return Example(creator, [f"Scenario{index + 1}" for index in range(count)], keywords)


def by_mpisppy(case: Example, limit: float) -> dict[str, Any]:
    """HiGHS gets the whole limit, after the form has been built and handed to it."""
    started = time.perf_counter()
    with hushed():
        form = sppy("utils.sputils").create_EF(case.names, case.creator, case.keywords)
        results = pyo.SolverFactory("highs").solve(
            form, options={"time_limit": limit}, load_solutions=False
        )
    objective = f"{results.problem[0].upper_bound or math.inf:,.1f}"
    return {"mpi-sppy's objective": objective, "its seconds": time.perf_counter() - started}


def by_us(case: Example, limit: float) -> dict[str, Any]:
    started = time.perf_counter()
    with hushed():
        problem, scenarios = sg.from_mpisppy(case.creator, case.names, **case.keywords)
    solve = sg.solve  # Its modules are imported on first use, which belongs to loading.
    loaded = time.perf_counter()
    solution = solve(problem, scenarios, "auto", time_limit=limit)
    return {
        "auto's objective": f"{solution.objective:,.1f}"
        + " (estimate)" * bool(solution.estimated_from),
        "its gap, %": 100 * solution.gap,
        "seconds to load": loaded - started,
        "to solve": time.perf_counter() - loaded,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", type=Path)
    parser.add_argument("--cases", nargs="+", default=["battery", "sizes", "uc"])
    parser.add_argument("--limit", type=float, default=10.0)
    arguments, lines = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in arguments.cases:
        case = example(name, arguments.examples)
        lines[name] = by_us(case, arguments.limit) | by_mpisppy(case, arguments.limit)
    print(markdown(pd.DataFrame.from_dict(lines, orient="index").rename_axis("example")))


if __name__ == "__main__":
    main()
