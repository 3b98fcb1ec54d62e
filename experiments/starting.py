"""What starting costs: the command's first and later runs, and each kind of worker process.

python -m experiments.starting [commands] [workers]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .measuring import watched
from .printing import markdown

MODELS = Path(__file__).parents[1] / "models"
DEMO = [str(MODELS / "standby.py"), str(MODELS / "data" / "cancelled_flights.csv")]
COMMANDS = {
    "--help": ["--help"],
    "solve -n 10": ["solve", *DEMO, "-n", "10"],
    "solve -n 10 --method copula": ["solve", *DEMO, "-n", "10", "--method", "copula"],
    "solve, on all rows": ["solve", *DEMO],
    "generate -n 10": ["generate", DEMO[1], "-n", "10"],
}
LATER_RUNS = 3
BUILT_ROWS = 8_000


def commands() -> pd.DataFrame:
    """Seconds with an empty cache of numba's, and the least of several runs after that."""
    table = {}
    for name, arguments in COMMANDS.items():
        command = [sys.executable, "-m", "scengen_pyomo", *arguments]
        with tempfile.TemporaryDirectory() as cache:
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
            first, *later = (watched(command, **options) for _ in range(1 + LATER_RUNS))
        if any(printed != first[0] for printed, _, _ in later):
            raise SystemExit(f"{name} gave another answer once it had a cache.")
        table[name] = {"first run": first[1], "later runs": min(run[1] for run in later)}
    return pd.DataFrame(table).T.rename_axis("command")


def workers() -> pd.DataFrame:
    """Two calls in one process, for each way to start workers."""
    table = {}
    for method in ["off", "spawn", "fork"] if sys.platform == "linux" else ["off", "spawn"]:
        command = [sys.executable, "-m", __spec__.name, "--job"]
        printed, _, memory = watched(command, env=os.environ | {"SCENGEN_WORKERS": method})
        first, second, mean = map(float, printed.split())
        table[method] = {"first call": first, "second call": second, "MB": memory, "mean": mean}
    return pd.DataFrame(table).T.rename_axis("workers")


def job() -> None:
    """Evaluate a decision for a model that reads its cells' values, so that each row is built."""
    import scengen_pyomo as sg
    from models import standby

    def build(row: Any) -> Any:
        return standby.build({name: round(cell) for name, cell in row.items()})

    problem = sg.Problem(build, standby.problem.first_stage)
    counts = np.random.default_rng(0).poisson(20, (BUILT_ROWS, len(standby.CARRIERS)))
    days = pd.DataFrame(counts, columns=standby.CARRIERS)
    decision = {f"reserve[{name}]": 20 for name in standby.CARRIERS} | {"pool": 3}
    sg.evaluate(problem, decision, days.head(2))
    for _ in range(2):
        started = time.perf_counter()
        mean = sg.evaluate(replace(problem), decision, days).mean
        print(time.perf_counter() - started)
    print(mean)


def main() -> None:
    tables = {"commands": commands, "workers": workers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--job", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        job()
        return
    for name in arguments.tables:
        print(markdown(tables[name]()), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
