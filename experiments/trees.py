"""Trees against exact optima and against other ways to plan, on rows that they were not made from.

python -m experiments.trees [--wind HOURLY.csv] [--scentree FOLDER] [--quick]

HOURLY.csv has a time and a wind farm's `actual` output in MW. FOLDER holds the scentree package.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from models import wind_battery
from scengen_pyomo.model.stages import steps_for

from . import markov_stock, tree_peers
from .printing import markdown

BRANCHING = (4, 3, 3)
OURS, UP_FRONT = "generate", "two stages, all decided up front"
PEERS = {
    "nested k-means": tree_peers.nested_k_means,
    "tree without the past": tree_peers.without_past,
    "two stages, solved again": tree_peers.fan,
    "mean path, solved again": tree_peers.mean_path,
}
_FOLDS = 4


def plans(
    problem: sg.Problem,
    orders: Sequence[str],
    known: pd.DataFrame,
    unseen: pd.DataFrame,
    peers: dict[str, Any],
) -> Iterator[dict[str, Any]]:
    """Each method's values on the unseen rows, and its CPU seconds from table to first decision."""
    steps, static = steps_for(problem, known), replace(problem, first_stage=orders, later_stages=())
    makers = {OURS: lambda *_: sg.generate(known, BRANCHING, problem=problem), **peers}
    for method, make in (makers | {UP_FRONT: tree_peers.fan}).items():
        started = time.process_time()
        tree = make(known, steps, BRANCHING)
        decision = sg.solve(static if method == UP_FRONT else problem, tree).decision
        seconds = time.process_time() - started
        if method == UP_FRONT:
            found = sg.evaluate(static, decision, unseen)
        else:
            found = sg.simulate(problem, tree, unseen, decision=decision)
        yield {"method": method, "values": found.values, "leaves": len(tree), "seconds": seconds}


def exact_cases(
    names: Sequence[str], sizes: dict[int, int], tested: int, peers: dict[str, Any]
) -> pd.DataFrame:
    """The excess over the optimal plan on the same unseen rows, in % of the exact optimum.

    `sizes` gives the number of histories to draw for each number of rows.
    """
    records, cases = [], markov_stock.cases()
    for case, rows, seed in ((c, r, s) for c in names for r in sizes for s in range(sizes[r])):
        chain, paths = cases[case], cases[case].draw(tested, 1_000 + seed)
        orders = [name for t in range(chain.periods) for name in chain.orders(t + 1)]
        known = chain.table(chain.draw(rows, seed))
        for plan in plans(chain.problem(), orders, known, chain.table(paths), peers):
            excess = 100 * (plan.pop("values") - chain.optimal_costs(paths)) / chain.optimum
            noise = excess.var() / tested / sizes[rows]
            records.append(
                plan | {"case": case, "rows": rows, "excess": excess.mean(), "noise": noise}
            )
    return pd.DataFrame(records)


def wind_case(path: Path, peers: dict[str, Any]) -> pd.DataFrame:
    """Each quarter of the days is held out in turn."""
    days = sg.fold(sg.read_table(path), "day").filter(like="actual[").dropna()
    profits: dict[str, list[float]] = {}
    for held in np.array_split(days.index, _FOLDS):
        for plan in plans(
            wind_battery.problem, ["promise"], days.drop(held), days.loc[held], peers
        ):
            profits.setdefault(plan["method"], []).extend(plan["values"])
    daily = pd.DataFrame(profits)
    behind = -100 * daily.sub(daily[OURS], axis=0) / daily[OURS].mean()
    weekly = behind.groupby(np.arange(len(days)) // 7).mean()
    columns = {
        "profit a day": daily.mean(),
        "% below generate": behind.mean(),
        "±": 2 * weekly.sem(),
    }
    return pd.DataFrame(columns).round(1).rename_axis("method")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wind", type=Path)
    parser.add_argument("--scentree", type=Path)
    parser.add_argument("--quick", action="store_true", help="one case, once")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sg.Notice)
    peers: dict[str, Any] = dict(PEERS)
    if arguments.scentree:
        sys.path.append(str(arguments.scentree))
        peers["scentree"] = tree_peers.by_scentree
    if arguments.quick:
        found = exact_cases(["memory"], {300: 1}, 500, peers)
    else:
        found = exact_cases(list(markov_stock.cases()), {300: 3, 10_000: 2}, 1_000, peers)
    for rows, part in found.groupby("rows"):
        table = part.pivot_table("excess", "method", "case", sort=False)
        table = table.assign(mean=table.mean(axis=1)).sort_values("mean").round(2)
        others = part.groupby("method")[["leaves", "seconds"]].median().round(2)
        noise = 2 * part[part["method"] == OURS].groupby("case")["noise"].mean().max() ** 0.5
        print(f"% above the optimum, from {rows:,} rows ({OURS}: ± {noise:.2f} at most)\n")
        print(markdown(table.join(others)), end="\n\n", flush=True)
    if arguments.wind:
        print(markdown(wind_case(arguments.wind, peers)))


if __name__ == "__main__":
    main()
