"""Rows drawn without replacement."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ..data.table import Table
from ..scenarios import ScenarioSet
from ..support.errors import DataError
from .method import Method, Request, SetMaker
from .strata import around_pinned


@dataclass(frozen=True, kw_only=True)
class Sampling(Method):
    """The method that draws rows at random, without replacement. It has no options.

    Attributes:
        name: "sampling", which may be given in place of this object.

    Examples:
        >>> history = pd.DataFrame({"demand": range(100)})
        >>> sg.generate(history, 4, sg.Sampling()).probabilities.tolist()
        [0.25, 0.25, 0.25, 0.25]
    """

    name: ClassVar[str] = "sampling"
    _takes_rows: ClassVar[bool] = True

    def _maker(self, request: Request, rng: np.random.Generator) -> SetMaker:
        return lambda size, rng: around_pinned(
            request.table, size, request.pinned, partial(sample, rng=rng)
        )


def sample(table: Table, size: int, rng: np.random.Generator) -> ScenarioSet:
    rows, probabilities = draw_rows(table.weights, size, rng)
    return ScenarioSet(table.frame.iloc[rows], probabilities, missing="keep")


def draw_rows(
    weights: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and probabilities whose expected distribution is that of the weights.

    A row's chance to be drawn is proportional to its weight (systematic sampling in a random
    order). Rows too heavy for that are always drawn, and keep their own weight.
    """
    if size > len(weights):
        raise DataError(
            f"Cannot sample {size:,} rows from {len(weights):,} without replacement. "
            f"Ask for at most {len(weights):,} scenarios, or use the copula method."
        )
    if size == len(weights):
        return np.arange(size), weights
    if (weights == weights[0]).all():
        return rng.choice(len(weights), size, replace=False), np.full(size, 1 / size)
    heaviest = np.argsort(-weights, kind="stable")
    from_here_on = np.cumsum(weights[heaviest][::-1])[::-1][:size]
    too_heavy = weights[heaviest[:size]] * np.arange(size, 0, -1) >= from_here_on
    sure = int(np.argmin(np.append(too_heavy[:-1], False)))
    others, draws = rng.permutation(heaviest[sure:]), size - sure
    ends = np.cumsum(weights[others])
    drawn = others[np.searchsorted(ends, (np.arange(draws) + rng.random()) / draws * ends[-1])]
    probabilities = np.append(weights[heaviest[:sure]], np.full(draws, ends[-1] / draws))
    return np.append(heaviest[:sure], drawn), probabilities
