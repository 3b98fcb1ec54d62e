"""A model that oemof.solph builds: time and memory, and how good ten scenarios are.

python -m experiments.frameworks [MODEL.py DATA] [--part speed|ten] [--rows 365 3650] [--tsam DIR]

MODEL.py defines `problem`, and DATA has a row for each day with columns such as load[0] to
load[23]. By default they are the island's. DIR holds the package tsam, which pins another HiGHS.
"""

import argparse
import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg
from scengen_pyomo.data.families import families, member_name
from scengen_pyomo.model.loading import load_problem
from scengen_pyomo.model.mpisppy.imports import sppy
from scengen_pyomo.support.output import hushed

from .measuring import cpu_seconds, watched
from .printing import markdown

MODELS = Path(__file__).parents[1] / "models"
SIZE, SEEDS, NOISE = 10, 3, 0.03
JOBS = ("auto, learn", "auto", "evaluate, learn", "evaluate", "mpi-sppy's extensive form")


def days(path: Path, rows: int) -> pd.DataFrame:
    """The table's days, and beyond its length the same again, each cell a little smaller."""
    frame = sg.read_table(path)
    frame = frame[[name for members in families(frame).values() for name in members.values()]]
    longer = frame.iloc[np.arange(rows) % len(frame)].reset_index(drop=True).astype(float)
    factors = 1 - NOISE * np.random.default_rng(0).random(longer.shape)
    factors[: len(frame)] = 1
    return longer * factors


def by_mpisppy(problem: sg.Problem, frame: pd.DataFrame) -> float:
    scenarios = sg.ScenarioSet(frame)
    with hushed():
        form = sppy("utils.sputils").create_EF(scenarios.names, scenarios.creator(problem))
        pyo.SolverFactory("highs").solve(form)
    return float(pyo.value(form.EF_Obj))


def run_job(job: str, problem: sg.Problem, frame: pd.DataFrame) -> dict[str, float]:
    """The clock starts once the libraries are loaded, by a solve on a few rows."""
    problem = replace(problem, compilation="learn" if job.endswith("learn") else "auto")
    decision = sg.solve(problem, frame.head(3), "lshaped").decision
    started = cpu_seconds()
    if job.startswith("auto"):
        value = sg.solve(problem, frame, "auto", gap=1e-6).objective
    elif job.startswith("evaluate"):
        value = sg.evaluate(problem, decision, frame).mean
    else:
        value = by_mpisppy(problem, frame)
    return {"CPU seconds": cpu_seconds() - started, "value": value}


def speed(arguments: argparse.Namespace) -> pd.DataFrame:
    lines = {}
    for rows in arguments.rows:
        for job in arguments.jobs:
            command = [
                sys.executable,
                "-m",
                __spec__.name,
                str(arguments.model),
                str(arguments.data),
            ]
            text, _, megabytes = watched([*command, "--job", job, "--rows", str(rows)])
            found = json.loads(text.splitlines()[-1])
            lines[rows, job] = {**found, "value": f"{found['value']:,.2f}", "peak MB": megabytes}
    return pd.DataFrame.from_dict(lines, orient="index").rename_axis(["rows", "job"])


def typical_days(frame: pd.DataFrame, extremes: bool, seed: int) -> sg.ScenarioSet:
    """tsam's defaults, which need no seed. With `extremes`, two of the ten are extreme days."""
    import tsam

    members = families(frame)
    series = {name: frame[list(own.values())].to_numpy().ravel() for name, own in members.items()}
    hours = pd.date_range("2025-01-01", periods=24 * len(frame), freq="h")
    peaks = tsam.ExtremeConfig(method="append", max_value=["load"], min_period=["wind"])
    found = tsam.aggregate(
        pd.DataFrame(series, hours), SIZE - 2 * extremes, extremes=peaks if extremes else None
    )
    wide = found.cluster_representatives.unstack()
    wide.columns = [member_name(name, hour) for name, hour in wide.columns]
    counts = np.array([found.cluster_counts[cluster] for cluster in wide.index], dtype=float)
    return sg.ScenarioSet(wide.clip(lower=0), counts / counts.sum())


def ten(problem: sg.Problem, frame: pd.DataFrame, with_tsam: bool) -> pd.DataFrame:
    """Sets are made from every other week. The excess is over each half's own optimum."""
    seen = np.arange(len(frame)) // 7 % 2 == 0
    parts = {"all days": frame, "held-out weeks": frame[~seen]}
    best = {
        name: sg.solve(problem, part, "auto", gap=1e-6).objective for name, part in parts.items()
    }
    makers: dict[str, Callable[..., sg.ScenarioSet]] = {
        "default": partial(sg.generate, n=SIZE, problem=problem),
        "copula": partial(sg.generate, n=SIZE, method="copula"),
        "sampling": partial(sg.generate, n=SIZE, method="sampling"),
    }
    if with_tsam:
        makers["tsam"] = partial(typical_days, extremes=False)
        makers["tsam with two extreme days"] = partial(typical_days, extremes=True)
    makers["all the rows"] = lambda rows, seed: sg.ScenarioSet(rows)
    lines: dict[str, dict[str, Any]] = {name: {} for name in makers}
    for part, source in zip(parts, (frame, frame[seen]), strict=True):
        decisions, names = [], []
        for name, make in makers.items():
            seeds = range(SEEDS if name in ("default", "copula", "sampling") else 1)
            started = cpu_seconds()
            decisions += [sg.solve(problem, make(source, seed=seed)).decision for seed in seeds]
            names += [name] * len(seeds)
            lines[name].setdefault("CPU seconds", (cpu_seconds() - started) / len(seeds))
        costs = pd.Series(sg.outcomes(problem, decisions, parts[part]).mean(axis=0), names)
        for name, cost in costs.groupby(level=0).mean().items():
            lines[name][f"% above the optimum, {part}"] = max(100 * (cost / best[part] - 1), 0.0)
    return pd.DataFrame.from_dict(lines, orient="index").rename_axis("method")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", type=Path, default=MODELS / "island.py")
    parser.add_argument("data", nargs="?", type=Path, default=MODELS / "data" / "island_days.csv")
    parser.add_argument("--part", choices=["speed", "ten"], default="speed")
    parser.add_argument("--rows", type=int, nargs="+", default=[365, 3650])
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--job", choices=JOBS, help=argparse.SUPPRESS)
    parser.add_argument("--tsam")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.part == "speed" and not arguments.job:
        print(markdown(speed(arguments)))
        return
    problem, frame = load_problem(str(arguments.model)), days(arguments.data, arguments.rows[0])
    if arguments.job:
        print(json.dumps(run_job(arguments.job, problem, frame)))
    else:
        sys.path += [arguments.tsam] if arguments.tsam else []
        print(markdown(ten(replace(problem, compilation="learn"), frame, bool(arguments.tsam))))


if __name__ == "__main__":
    main()
