"""The knapsack study of Komora (2024), section 4.2.

python -m experiments.thesis [--quick] [--instances 5] [--rows 50000] [--sizes 2 5 25]
                             [--report] [-o results/thesis]

Each job's raw results go to the folder `raw` as it ends, and the tables and figures are made from
those files alone.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from models import knapsack
from scengen_pyomo.support.parallel import ALONE

from .thesis_recipe import (
    POOL,
    SETS,
    TAU_SIZES,
    VARIANTS,
    Outcomes,
    best_choice,
    distinct_decisions,
    mean_values,
)
from .thesis_report import RANKING_SIZES, THESIS_METHODS, report

FIRST_SEED = 2_000  # Past all the seeds that chose the recipe.
RECIPES = {"matched": knapsack.MATCHED, "harder": knapsack.HARDER}
# The thesis lists band medians and band means, and does not say which its study took.
CLASSIC = sg.CopulaClassic(continuous="mean")
TRAINING_POOL = 200  # As `compare` gives annealing.
SHORT_FOLDS = 4  # The folds used for the table by sample size, where annealing is the cost.

Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Plan:
    """How much of the study to run."""

    instances: int = 5
    rows: int = 50_000
    sizes: tuple[int, ...] = (2, 4, *TAU_SIZES)
    cheap_sizes: tuple[int, ...] = (1, 6)  # Without annealing, which takes most of the time.
    further_sizes: tuple[int, ...] = (5,)  # For our two further methods.
    harder_instances: int = 2
    harder_sizes: tuple[int, ...] = (2, 4, 5, 25)
    side_studies: bool = True
    items: int = 20
    sets: int = SETS
    pool: int = POOL
    moves: int | None = None  # Of annealing. None is its default.

    def instance(self, seed: int, recipe: knapsack.Recipe = knapsack.MATCHED) -> knapsack.Knapsack:
        return knapsack.instance(seed, self.items, recipe)


FULL = Plan()
QUICK = Plan(
    instances=1,
    rows=20_000,
    sizes=(2, 5, 25),
    cheap_sizes=(),
    further_sizes=(),
    harder_instances=0,
    side_studies=False,
)
SMOKE = Plan(
    instances=1,
    rows=100,
    sizes=(2, 5),
    cheap_sizes=(),
    harder_instances=0,
    items=10,
    sets=2,
    pool=30,
    moves=500,
)


def enumerated_optimum(sack: knapsack.Knapsack, data: pd.DataFrame) -> float:
    """The objective of the best of all choices of items."""
    rows = Outcomes.of(sack, data)
    return float(mean_values(sack, rows, best_choice(sack, rows)[None])[0])


def scoring_pool(plan: Plan, sack: knapsack.Knapsack, seed: int) -> pd.DataFrame:
    pool = distinct_decisions(sack, plan.pool, np.random.default_rng([seed, 1]))
    return pool.set_axis([f"take[{i}]" for i in range(plan.items)], axis=1).astype(float)


def on_all_rows(sack: knapsack.Knapsack, data: pd.DataFrame, pool: pd.DataFrame) -> np.ndarray:
    return mean_values(sack, Outcomes.of(sack, data), pool.to_numpy())


def on_set(sack: knapsack.Knapsack, scenarios: sg.ScenarioSet, pool: pd.DataFrame) -> np.ndarray:
    return scenarios.probabilities @ sack.closed_form(pool, scenarios.values)


def compared(
    plan: Plan, recipe: str, seed: int, variant: str, methods: Sequence[Any], sizes: Sequence[int]
) -> Tables:
    """The thesis's four measures on one instance, and how the sets rank the pool."""
    sack = plan.instance(seed, RECIPES[recipe])
    data, pool = sack.history(plan.rows, VARIANTS[variant], seed), scoring_pool(plan, sack, seed)
    decisions = pool.to_dict("records")
    result = sg.compare(
        sack.problem(),
        data,
        sizes,
        methods=methods,
        sets=plan.sets,
        pool=decisions,
        seed=seed,
        folds=True,
    )
    rows = Outcomes.of(sack, data)
    best = best_choice(sack, rows)
    optimum, taking_all = mean_values(sack, rows, np.array([best, np.ones(plan.items)]))
    if result.optimum_kind == "exact" and not np.isclose(result.optimum, optimum, rtol=1e-6):
        raise SystemExit("The extensive form and enumeration disagree.")
    measures = result.table[["method", "size", "stability", "out_of_sample_gap", "tau"]].assign(
        # On a long table `compare` has only the best known objective, and enumeration the best.
        optimality_gap=(1 + result.table["optimality_gap"]) * optimum / result.optimum - 1,
        items_taken=best.sum(),
        gap_of_taking_all=sg.measures.optimality_gap(taking_all, optimum, sense="maximize"),
        pool=len(pool),
    )
    tables = {"measures": measures}
    if (recipe, seed) == ("matched", FIRST_SEED) and set(THESIS_METHODS) <= set(measures["method"]):
        truth = on_all_rows(sack, data, pool)
        rankings = [
            pd.DataFrame(
                {"truth": truth, "claim": on_set(sack, result.scenarios(method, size), pool)}
            ).assign(method=method, size=size)
            for size in [size for size in RANKING_SIZES if size in sizes] or sizes[-1:]
            for method in THESIS_METHODS
        ]
        tables["rankings"] = pd.concat(rankings)
    labels = {"recipe": recipe, "instance": seed, "variant": variant}
    return {name: table.assign(**labels) for name, table in tables.items()}


def tau_and_gap(claims: Sequence[np.ndarray], truth: np.ndarray) -> dict[str, float]:
    return {
        "tau": sg.measures.kendall_tau(claims, truth),
        "out_of_sample_gap": sg.measures.out_of_sample_gap(claims, truth),
    }


def folds_of(data: pd.DataFrame, count: int) -> list[pd.DataFrame]:
    return [data.iloc[k::SETS] for k in range(count)]


def by_sample_size(plan: Plan, variant: str) -> Tables:
    """The first instance at the largest size, on shorter tables too."""
    sack, size, records = plan.instance(FIRST_SEED), max(plan.sizes), []
    pool = scoring_pool(plan, sack, FIRST_SEED)
    training = distinct_decisions(sack, TRAINING_POOL, np.random.default_rng([FIRST_SEED, 2]))
    fitted: dict[str, Any] = {"outcomes": partial(sack.closed_form, training), "sense": "maximize"}
    makers: Mapping[str, Callable[[pd.DataFrame], sg.ScenarioSet]] = {
        "the whole fold": sg.ScenarioSet,
        "copula-classic": lambda fold: sg.generate(fold, size, CLASSIC),
        "annealing": lambda fold: sg.generate(fold, size, sg.Annealing(moves=plan.moves), **fitted),
    }
    shorter = [plan.rows // part for part in (25, 5) if plan.rows // part >= SETS * size]
    for rows in (*shorter, plan.rows):
        data = sack.history(rows, VARIANTS[variant], FIRST_SEED)
        truth, folds = on_all_rows(sack, data, pool), folds_of(data, min(SHORT_FOLDS, plan.sets))
        for method, make in makers.items():
            figures = tau_and_gap([on_set(sack, make(fold), pool) for fold in folds], truth)
            records.append({"variant": variant, "rows": rows, "method": method} | figures)
    return {"sample_size": pd.DataFrame(records)}


def by_one_change(plan: Plan, seed: int) -> Tables:
    """`copula-classic` at the least size of the thesis's tables, with one choice changed."""
    matched, records = knapsack.MATCHED, []
    changes = {
        "none": (matched, CLASSIC),
        "the harder recipe's penalty": (replace(matched, penalty=knapsack.HARDER.penalty), CLASSIC),
        "the other price rule": (replace(matched, by_formula=not matched.by_formula), CLASSIC),
        "band medians": (matched, sg.CopulaClassic(continuous="median")),
    }
    for (change, (recipe, method)), variant in itertools.product(changes.items(), VARIANTS):
        sack = plan.instance(seed, recipe)
        data = sack.history(plan.rows, VARIANTS[variant], seed)
        pool = scoring_pool(plan, sack, seed)
        sets = [sg.generate(fold, TAU_SIZES[0], method) for fold in folds_of(data, plan.sets)]
        claims = [on_set(sack, scenarios, pool) for scenarios in sets]
        figures = tau_and_gap(claims, on_all_rows(sack, data, pool))
        records.append({"change": change, "variant": variant, "instance": seed} | figures)
    return {"changes": pd.DataFrame(records)}


def fair_bits() -> Tables:
    """Section 3.1: what becomes of two independent fair bits, whose cells should be 0.25."""
    bits, records = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1]}), []
    for extension in (True, False):
        made = sg.generate(bits, 20, sg.CopulaClassic(extension=extension)).values
        records.append({"extension": extension, "bits agree": (made["x"] == made["y"]).mean()})
    return {"fair_bits": pd.DataFrame(records)}


def jobs(plan: Plan) -> list[Callable[[], Tables]]:
    """A short job, which runs before the cores are shared, and then the longest ones first."""
    seeds = range(FIRST_SEED, FIRST_SEED + plan.instances)
    methods = ["sampling", CLASSIC, sg.Annealing(moves=plan.moves)]
    further = ["copula", sg.Selection(rounds=4)]  # Few rounds of feedback keep the study short.
    listed: list[Callable[[], Tables]] = [fair_bits]
    for recipe, chosen, used, sizes in (
        ("matched", seeds, methods, plan.sizes),
        ("harder", seeds[: plan.harder_instances], methods, plan.harder_sizes),
        ("matched", seeds, further, plan.further_sizes),
        ("matched", seeds, methods[:2], [n for n in plan.cheap_sizes if n not in plan.sizes]),
    ):
        for seed, variant in itertools.product(chosen if sizes else (), VARIANTS):
            listed.append(partial(compared, plan, recipe, seed, variant, used, sizes))
    if plan.side_studies:
        listed += [partial(by_sample_size, plan, variant) for variant in VARIANTS]
        listed += [partial(by_one_change, plan, seed) for seed in seeds]
    return listed


def run(plan: Plan, raw: Path) -> None:
    """Replace the results in `raw` with the plan's."""
    raw.mkdir(parents=True, exist_ok=True)
    for stale in raw.glob("*_[0-9][0-9][0-9].csv"):
        stale.unlink()
    listed = jobs(plan)

    def perform(number: int) -> None:
        for name, table in listed[number]().items():
            table.to_csv(raw / f"{name}_{number:03}.csv", index=False)

    started = time.perf_counter()
    ALONE.map(perform, range(len(listed)), "the study")
    minutes = (time.perf_counter() - started) / 60
    print(f"The study took {minutes:.1f} minutes. Cores: {ALONE.cores}.\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.set_defaults(plan=FULL)
    form = partial(parser.add_mutually_exclusive_group().add_argument, action="store_const")
    form("--quick", dest="plan", const=QUICK, help="one instance at three sizes, in about a minute")
    form("--smoke", dest="plan", const=SMOKE, help="a tiny run, only to see that every part works")
    form("--report", dest="plan", const=None, help="only redo the last run's tables and figures")
    parser.add_argument("--instances", type=int)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--sizes", type=int, nargs="+")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/thesis"))
    arguments = parser.parse_args()
    given = {name: getattr(arguments, name) for name in ("instances", "rows", "sizes")}
    given = {name: value for name, value in given.items() if value is not None}
    if any(np.min(value) < 1 for value in given.values()):
        parser.error("Instances, rows and sizes must be at least 1.")
    warnings.simplefilter("ignore", sg.Notice)
    if arguments.plan is not None:
        run(replace(arguments.plan, **given), arguments.output / "raw")
    report(arguments.output)


if __name__ == "__main__":
    main()
