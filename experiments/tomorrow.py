"""Conditioning against its peers, on days not seen.

python -m experiments.tomorrow [--data FOLDER] [--statsforecast FOLDER] [-o FOLDER]
"""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from scengen_pyomo.data.blocks import margin_of_error
from scengen_pyomo.data.table import Table
from scengen_pyomo.evaluation.walk_forward import Decider, Walk, ranges_of
from scengen_pyomo.forecasting.history import read_history

from .printing import markdown
from .tomorrow_cases import KEPT_ASIDE, Case, outside_cases, own_cases
from .tomorrow_peers import FORECASTERS, PEERS, Inputs, from_statsforecast

START, FITS, DEALS = 0.75, 3, 2
OURS, TEN, NOISE = "condition", "10 scenarios", "noise"


def schedule(case: Case) -> tuple[int, int]:
    """The first row to decide, and the rows between fits."""
    first = int(START * len(case.frame))
    return first, -(-(len(case.frame) - first) // FITS)


def tables_of(method: str, case: Case, installed: Path | None) -> Callable[[int], Table]:
    """From a row to the weighted table that the method makes for it."""
    frame, (first, refit) = case.frame, schedule(case)
    if method in (OURS, TEN):
        history = read_history(frame, np.ones(len(frame)), case.known, "date", None, "error")
        decider = Decider(None, None, sg.Copula(), None, 0)  # type: ignore[arg-type]
        outlook = Walk(history, frame["date"], decider, first, 1, refit).outlook
        return outlook if method == OURS else lambda row: _ten(outlook(row))
    inputs, fits = Inputs(case), list(range(first, len(frame), refit))
    if method in PEERS:
        fitted = {learned: PEERS[method](inputs, learned) for learned in fits}
    else:
        assert installed is not None
        fitted = from_statsforecast(inputs, fits, method, installed)

    def table(row: int) -> Table:
        values, weights = fitted[row - (row - first) % refit](row)
        rows = pd.DataFrame(values[weights > 0], columns=case.uncertain)
        rows = rows.assign(**frame.loc[row, case.known])
        return Table(rows, weights[weights > 0] / weights.sum())

    return table


def _ten(table: Table) -> Table:
    scenarios = sg.generate(table, 10)
    return Table(scenarios.values, scenarios.probabilities)


def walked(method: str, case: Case, installed: Path | None, every: int = 1) -> pd.DataFrame:
    """By row: the cost above foresight, and the share of its values inside the 90% ranges."""
    table_of, records = tables_of(method, case, installed), {}
    for row in range(schedule(case)[0], len(case.frame), every):
        table, came = table_of(row), case.frame.loc[row, case.uncertain].to_numpy(float)
        ranges = ranges_of(table.frame[case.uncertain].to_numpy(float), table.weights, came)
        inside = (ranges[:, 1] <= came) & (came <= ranges[:, 5])
        records[row] = {"regret": case.regret(table, row), "inside": inside.mean()}
    return pd.DataFrame.from_dict(records, orient="index")


def on_noise(case: Case, every: int = 1) -> pd.DataFrame:
    deals = [case.with_noise(seed) for seed in range(DEALS)]
    return pd.DataFrame(
        {m: sum(walked(m, d, None, every)["regret"] for d in deals) for m in (OURS, "all rows")}
    )


def summary(results: dict[str, dict[str, pd.DataFrame]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every method's cost above foresight as a share of that of all rows; and our ratios."""
    shares, ratios, margins = {}, {}, {}
    for name, found in results.items():
        regrets = pd.DataFrame({m: found[m]["regret"] for m in found if m not in (NOISE, TEN)})
        means, ten, noise = regrets.mean(), found[TEN]["regret"], found[NOISE].mean()
        best, label = means.drop(OURS).idxmin(), name + " (kept aside)" * (name in KEPT_ASIDE)
        shares[label] = means.drop("all rows") / means["all rows"]
        ratios[label] = {
            "against forest weights": means[OURS] / means["forest weights"],
            "against the best peer": (ratio := means[OURS] / means[best]),
            "against all rows, on noise": noise[OURS] / noise["all rows"],
            "10 scenarios against the whole table": ten.mean() / regrets[OURS][ten.index].mean(),
        }
        apart = ((regrets[OURS] - ratio * regrets[best]) / means[best]).to_numpy()
        margin = margin_of_error(apart, np.full(len(apart), 1 / len(apart)), 0.975)
        margins[label] = {
            "best peer": best,
            "95% margin against it": margin,
            "inside the 90% ranges": f"{found[OURS]['inside'].mean():.1%}",
            "days": str(len(regrets)),
        }
    both = [pd.DataFrame(part).T.rename_axis("table") for part in (shares, ratios)]
    for table in both:
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return both[0], both[1].join(pd.DataFrame(margins).T).fillna("")


def _kept(file: Path, work: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not file.exists():
        started = sum(os.times()[:4])
        work().to_csv(file)
        print(f"{file.stem}: {sum(os.times()[:4]) - started:.0f} CPU seconds", flush=True)
    return pd.read_csv(file, index_col=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with the outside tables")
    parser.add_argument("--statsforecast", type=Path, help="a folder where it is installed")
    parser.add_argument("--tables", nargs="+", help="only these")
    parser.add_argument("--every", type=int, default=1, help="decide only each such day")
    parser.add_argument(
        "-o", type=Path, default=Path("tomorrow-study"), help="results found here are not redone"
    )
    flags = parser.parse_args()
    warnings.simplefilter("ignore", sg.Notice)
    cases = own_cases() | (outside_cases(flags.data) if flags.data else {})
    if unknown := set(flags.tables or ()) - set(cases):
        parser.error(f"no table is called {unknown.pop()!r}. There are {', '.join(cases)}.")
    methods = [*PEERS, *(FORECASTERS if flags.statsforecast else ()), OURS, TEN]
    flags.o.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in sorted(flags.tables or cases, key=KEPT_ASIDE.__contains__):
        work = {m: partial(walked, m, cases[name], flags.statsforecast) for m in methods}
        work[NOISE] = partial(on_noise, cases[name])
        results[name] = {
            m: _kept(flags.o / f"{name}, {m}, every {flags.every}.csv", partial(run, flags.every))
            for m, run in work.items()
        }
    print(*(f"\n{markdown(table)}" for table in summary(results)), sep="\n")


if __name__ == "__main__":
    main()
