"""Routes to the best decision on all rows of slow models, against the seconds since the table.

python -m experiments.hard FOLDER [--limit 60] [--cases ...] [--routes ...] [-o results]

FOLDER holds smps/ and the tables that hard_models.py names.
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from matplotlib.figure import Figure

import scengen_pyomo as sg
from scengen_pyomo.support.parallel import ALONE

from .hard_routes import INTEGER, ROUTES, WHOLE, load
from .printing import markdown

CASES = ("20term:1000", "ssn:1000", "storm:1000", *WHOLE, *INTEGER)
INTEGER_RECOURSE = ("sslp_10_50_1000", "dcap233_200")
# These cannot use a second core, so they run side by side.
ON_ONE_CORE = ("HiGHS simplex", "HiGHS interior point", "sampling", "k-means")
GRACE = 1.15
FLOOR = 1e-5


def findings(folder: Path, case: str, limit: float, route: str) -> list[dict[str, Any]]:
    """What the route reports until it ends, or is ended for being late."""
    launcher = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    command = [launcher, "-n", str(ALONE.cores)] if ROUTES[route][1] else []
    allowed = limit * (1.4 if route in ("sampling", "k-means") else GRACE)
    with tempfile.TemporaryDirectory() as scratch:
        file, peak, started = Path(scratch, "found"), 0, math.inf
        arguments = [str(folder), case, route, str(limit), str(file)]
        command += [sys.executable, "-m", "experiments.hard_routes", *arguments]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            started = min(started, time.monotonic()) if file.exists() else started
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                for member in family if time.monotonic() > started + allowed else ():
                    member.kill()
            time.sleep(0.2)
        lines = file.read_text().splitlines() if file.exists() else ['{"seconds": 0}']
    return [json.loads(line) | {"case": case, "route": route, "MB": peak / 1e6} for line in lines]


def run_case(folder: Path, case: str, routes: list[str], limit: float) -> pd.DataFrame:
    """Decisions are valued on all rows here, off every route's clock."""
    unsound = ["mpi-sppy L-shaped"] * (case in INTEGER_RECOURSE) + ["lshaped"] * ("dcap" in case)
    routes, run = [r for r in routes if r not in unsound], partial(findings, folder, case, limit)
    runs = [run(route) for route in routes if route not in ON_ONE_CORE]
    with ThreadPoolExecutor(ALONE.cores) as pool:
        runs += pool.map(run, [route for route in routes if route in ON_ONE_CORE])
    found = [one for own in runs for one in own]
    problem, rows = load(folder, case)
    decided = [one for one in found if "decision" in one]
    distinct = {json.dumps(one["decision"]): one["decision"] for one in decided}
    means = rows.probabilities @ sg.outcomes(problem, list(distinct.values()), rows.values)
    for one in decided:
        one["value"] = means[list(distinct).index(json.dumps(one.pop("decision")))]
    columns = ["case", "route", "seconds", "value", "bound", "proven", "MB"]
    return pd.DataFrame(found).reindex(columns=columns)


def with_gaps(results: pd.DataFrame, limit: float) -> pd.DataFrame:
    """Against the best decision that any route found."""
    best = results.groupby("case")["value"].transform("min")
    gaps = {"gap": results["value"] - best, "bound_gap": best - results["bound"]}
    timely = results.assign(**{name: gap / best.abs() for name, gap in gaps.items()})
    return timely[timely["seconds"] <= GRACE * limit]


def report(results: pd.DataFrame) -> str:
    def table(figures: pd.Series) -> str:
        wide = figures.replace(np.inf, np.nan).unstack("route")
        order = {"index": results["case"].unique(), "columns": results["route"].unique()}
        return markdown(wide.reindex(**order).rename_axis("case"))

    by_run = results.groupby(["case", "route"])
    proven = results["seconds"].where(results["proven"].eq(True))
    best = results.groupby("case", sort=False)["value"].min().map("{:,.8g}".format)
    tables = {
        "Best value": markdown(best.to_frame()),
        "% above it": table(100 * by_run["gap"].min().round(6)),
        "% by which the bound is below it": table(100 * by_run["bound_gap"].min().round(6)),
        "Seconds to a proven 0.01%": table(
            proven.groupby([results["case"], results["route"]]).min()
        ),
        "Seconds to the last finding": table(by_run["seconds"].max()),
        "Peak MB": table(by_run["MB"].max()),
    }
    return "\n\n".join(f"## {title}\n\n{text}" for title, text in tables.items())


def plot(results: pd.DataFrame, limit: float) -> Figure:
    cases = results["case"].unique()
    figure = Figure(figsize=(11, 2.8 * math.ceil(len(cases) / 3) + 0.6), layout="constrained")
    panels = figure.subplots(math.ceil(len(cases) / 3), 3, squeeze=False).ravel()
    for case, axes in zip(cases, panels, strict=False):
        for index, route in enumerate(ROUTES):
            own = results[(results["case"] == case) & (results["route"] == route)]
            own = own[np.isfinite(own["gap"])].sort_values("seconds")
            gaps = 100 * own["gap"].cummin().clip(lower=FLOOR)
            style = {"color": f"C{index}", "linewidth": 2.5 if route == "auto" else 1}
            axes.step(own["seconds"], gaps, ".-", where="post", label=route, **style)
        axes.set(
            xscale="log", yscale="log", title=case, xlim=(0.1, GRACE * limit), ylim=(5e-4, 200)
        )
        axes.set(xlabel="seconds since the table", ylabel="% above the best")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--limit", type=float, default=60)
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--routes", nargs="+", choices=list(ROUTES), default=list(ROUTES))
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sg.Notice)
    arguments.output.mkdir(parents=True, exist_ok=True)
    tables = []
    for case in arguments.cases:
        tables.append(run_case(arguments.folder, case, arguments.routes, arguments.limit))
        pd.concat(tables).to_csv(arguments.output / "hard.csv", index=False)
    results = with_gaps(pd.concat(tables, ignore_index=True), arguments.limit)
    plot(results, arguments.limit).savefig(arguments.output / "hard.png", dpi=80)
    print(report(results))


if __name__ == "__main__":
    main()
