"""Find the knapsack recipe on which plain sampling behaves as it does in Komora (2024).

python -m experiments.thesis_recipe [-o results/thesis]

The thesis does not give its instance. It does give twelve figures for sampling: Kendall's tau at
five sizes and the optimality gap at six scenarios, for fixed and for uncertain prices. The recipe
whose means over instances are nearest to those, in root mean square, wins. No other method is run.
"""

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from models import knapsack
from scengen_pyomo import measures
from scengen_pyomo.support.parallel import ALONE

from .printing import markdown

VARIANTS = {"fixed prices": False, "uncertain prices": True}
TAU_SIZES, GAP_SIZE = (5, 10, 15, 20, 25), 6
# Tau from the thesis's Tables 4.2 and 4.3, and then the gap from its text on Figure 4.3.
THESIS_SAMPLING = {
    "fixed prices": (0.729, 0.750, 0.835, 0.898, 0.901, 0.03),
    "uncertain prices": (0.758, 0.817, 0.844, 0.896, 0.900, 0.05),
}
SETS, POOL = 10, 500  # As in the thesis.
ROWS = 3_000  # Sampling's own error at 25 scenarios is ten times that of so many rows.
RECIPES = [
    knapsack.Recipe(*choices)
    for choices in itertools.product(
        (2, 3, 6, 10), (0.9, 0.99), (False, True), (0.5, 0.75, 1, 1.5, 3), (False, True)
    )
]
# Instances differ more than close recipes do, so the best few get many more of them.
SCREENING_SEEDS, FINAL_SEEDS, FINALISTS = range(1_000, 1_010), range(1_010, 1_070), 12


class Outcomes(NamedTuple):
    """What each item earns and weighs in each row, which is nothing where it is absent."""

    earnings: np.ndarray
    loads: np.ndarray

    @classmethod
    def of(cls, sack: knapsack.Knapsack, data: pd.DataFrame) -> "Outcomes":
        appears = data.filter(like="appears").to_numpy()
        prices = data.filter(like="price").to_numpy() if "price0" in data else sack.prices
        return cls(appears * prices, appears * sack.weights)

    def take(self, rows: np.ndarray) -> "Outcomes":
        return Outcomes(self.earnings[rows], self.loads[rows])


def mean_values(sack: knapsack.Knapsack, rows: Outcomes, choices: np.ndarray) -> np.ndarray:
    """The mean objective of each choice, which is a line of `choices`."""
    loads = rows.loads @ choices.T
    excess = np.maximum(loads, sack.capacity, out=loads).mean(axis=0) - sack.capacity
    return choices @ rows.earnings.mean(axis=0) - sack.penalty * excess


def best_choice(sack: knapsack.Knapsack, rows: Outcomes) -> np.ndarray:
    """The best of all choices of items, without a solver. Items that never appear are left out.

    The objective is concave, so its tangent at one choice bounds that of every other. Choices
    are evaluated in the order of their bounds, until none is left that could be better.
    """
    taken, free = _settled_items(sack, rows)
    earnings, loads = rows.earnings.mean(axis=0)[free], rows.loads[:, free]
    room, places = sack.capacity - rows.loads @ taken, np.arange(len(free))
    bounds, best, best_code = np.full(2 ** len(free), np.inf), -np.inf, 0
    while bounds[code := int(bounds.argmax())] > best:
        over = loads @ ((code >> places) & 1) > room
        tangent = np.array([sack.penalty * (over * room).mean()])
        for slope in earnings - sack.penalty * (over @ loads) / len(loads):
            tangent = np.append(tangent, tangent + slope)
        np.minimum(bounds, tangent, out=bounds)
        if tangent[code] > best:
            best, best_code = tangent[code], code
    taken[free] = (best_code >> places) & 1
    return taken


def _settled_items(sack: knapsack.Knapsack, rows: Outcomes) -> tuple[np.ndarray, np.ndarray]:
    """The choice of the items that must be taken, and the positions of those still open.

    An item adds less to a fuller knapsack. So it is taken if it pays in the fullest one that is
    still possible, and left out if it does not pay in the emptiest.
    """
    flips = np.eye(len(sack.weights))
    least, most = np.zeros(len(flips)), rows.loads.any(axis=0).astype(float)
    while len(free := np.flatnonzero(most > least)):
        added = mean_values(sack, rows, np.vstack([least, least + flips[free]]))
        removed = mean_values(sack, rows, np.vstack([most, most - flips[free]]))
        pays = removed[1:] < removed[0]
        loses = (added[1:] < added[0]) & ~pays
        if not (pays.any() or loses.any()):
            break
        least[free[pays]], most[free[loses]] = 1, 0
    return least, free


def distinct_decisions(
    sack: knapsack.Knapsack, count: int, rng: np.random.Generator
) -> pd.DataFrame:
    """The thesis's heuristic solutions, without repeats, as `compare` draws its pool."""
    return sack.history(6 * count, seed=int(rng.integers(2**32))).drop_duplicates().head(count)


@cache
def sampling_figures(recipe: knapsack.Recipe, prices: bool, seed: int) -> tuple[float, ...]:
    """Tau at each of `TAU_SIZES`, and then the optimality gap at `GAP_SIZE`, on one instance."""
    sack, rng = knapsack.instance(seed, recipe=recipe), np.random.default_rng([seed, 1])
    rows = Outcomes.of(sack, sack.history(ROWS, prices, seed))
    pool = distinct_decisions(sack, POOL, rng).to_numpy(dtype=float)

    def samples(size: int) -> list[Outcomes]:
        return [rows.take(rng.choice(ROWS, size, replace=False)) for _ in range(SETS)]

    truth = mean_values(sack, rows, pool)
    taus = [
        measures.kendall_tau([mean_values(sack, sample, pool) for sample in samples(size)], truth)
        for size in TAU_SIZES
    ]
    choices = [best_choice(sack, part) for part in (rows, *samples(GAP_SIZE))]
    optimum, *achieved = mean_values(sack, rows, np.array(choices))
    return (*taus, measures.optimality_gap(achieved, optimum, sense="maximize"))


def scored(recipe: knapsack.Recipe, seeds: Sequence[int]) -> dict[str, float]:
    """The recipe's twelve figures as means over the seeds, after their distance to the thesis's."""
    names = [f"tau {size}" for size in TAU_SIZES] + [f"gap {GAP_SIZE}"]
    figures: dict[str, float] = {}
    errors: list[float] = []
    for variant, prices in VARIANTS.items():
        # With fixed prices both readings are one instance, which the cache then holds.
        used = recipe if prices else replace(recipe, by_formula=False)
        means = np.mean([sampling_figures(used, prices, seed) for seed in seeds], axis=0)
        figures |= {f"{variant}, {name}": mean for name, mean in zip(names, means, strict=True)}
        errors.extend(means - THESIS_SAMPLING[variant])
    return {"distance": float(np.sqrt(np.mean(np.square(errors))))} | figures


def ranked(recipes: Sequence[knapsack.Recipe], seeds: Sequence[int]) -> pd.DataFrame:
    """The recipes from the nearest on. The index is each one's position in `recipes`."""
    scores = ALONE.map(partial(scored, seeds=seeds), recipes, "recipes")
    table = pd.DataFrame(map(asdict, recipes)).join(pd.DataFrame(scores))
    return table.sort_values("distance", kind="stable")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/thesis"))
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    screening = ranked(RECIPES, SCREENING_SEEDS)
    screening.to_csv(folder / "recipes_screened.csv", index=False)
    finalists = [RECIPES[position] for position in screening.index[:FINALISTS]]
    final = ranked(finalists, FINAL_SEEDS)
    final.to_csv(folder / "recipes_final.csv", index=False)
    print(f"{markdown(final)}\n\nThe nearest is {finalists[final.index[0]]}.")


if __name__ == "__main__":
    main()
