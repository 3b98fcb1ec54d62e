"""How fast scenarios are made, beside other tools.

python -m experiments.generation_speed [--kaut PROGRAM]
"""

import argparse
import multiprocessing
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from models import knapsack

from . import peers
from .measuring import fastest, watched
from .printing import markdown

SHAPES = ((5_000, 100, 200), (2_000, 30, 1_000), (2_000, 500, 50))
PATIENCE = 60


def half_binary(rows: int, columns: int) -> pd.DataFrame:
    """Correlated columns, of which every other one is a flag."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(rows, 3))
    values = (factors @ rng.normal(size=3) + rng.normal(size=rows) for _ in range(columns))
    return pd.DataFrame({j: (v > 0).astype(int) if j % 2 else v for j, v in enumerate(values)})


def seconds(rows: int, columns: int, size: int, method: str = "copula") -> float:
    return fastest(partial(sg.generate, half_binary(rows, columns), size, method))


def against_peers(kaut: Path | None) -> pd.DataFrame:
    others, table = peers.installed(kaut), {}
    for rows, columns, size in SHAPES:
        data = half_binary(rows, columns).to_numpy(dtype=float)
        times: dict[str, float | str] = {
            method: seconds(rows, columns, size, method) for method in ("copula", "copula-classic")
        }
        if "Kaut" in others:
            times["Kaut"] = least = min(others["Kaut"](data, size, 0)[2] for _ in range(2))
            for method in ("copula", "copula-classic"):
                times[f"Kaut / {method}"] = least / float(times[method])
        if "copula-scengen" in others:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                running = pool.apply_async(peers.copula_scengen, (data, size, 0))
                running.wait(PATIENCE)
                done = running.ready()
                times["copula-scengen"] = running.get()[2] if done else f"over {PATIENCE}"
        table[f"{rows:,}, {columns}, {size:,}"] = times
    return pd.DataFrame.from_dict(table, "index").rename_axis("rows, columns, scenarios")


def growth() -> pd.DataFrame:
    table = {}
    for rows, columns, size in (*SHAPES, (2_000, 10, 20)):
        base = seconds(rows, columns, size)
        table[f"{rows:,}, {columns}, {size:,}"] = {
            "seconds": base,
            "10 times the rows": seconds(10 * rows, columns, size) / base,
            "10 times the columns": seconds(rows, 10 * columns, size) / base,
        }
    return pd.DataFrame(table).T.rename_axis("rows, columns, scenarios")


def large_job(name: str) -> None:
    sack = knapsack.instance()
    if name == "copula":
        print(fastest(partial(sg.generate, half_binary(1_000_000, 20), 500), 1))
    else:
        data = sack.history(100_000 if name == "selection" else 2_000, uncertain_prices=True)
        print(fastest(partial(sg.generate, data, 25, name, problem=sack.problem()), 1))


def large_jobs() -> pd.DataFrame:
    jobs = {
        "copula": "1,000,000 rows by 20 to 500",
        "selection": "100,000 knapsack rows to 25",
        "annealing": "2,000 knapsack rows to 25",
    }
    table = []
    for name, words in jobs.items():
        printed, _, memory = watched([sys.executable, "-m", __spec__.name, "--job", name])
        table.append({"method": name, "job": words, "seconds": float(printed), "MB": memory})
    return pd.DataFrame(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kaut", type=Path, help="the path of Kaut's scen-gen_cop program")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sg.Notice)
    if arguments.job:
        large_job(arguments.job)
        return
    for table in (growth, large_jobs, partial(against_peers, arguments.kaut)):
        print(markdown(table()), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
