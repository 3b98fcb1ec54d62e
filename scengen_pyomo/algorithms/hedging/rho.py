"""The proximal weights. One vector serves all scenarios, or the bound would be invalid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...program.stochastic_program import StochasticProgram
from ...support.errors import ScengenError, listing
from .consensus import node_means


def default_rho(
    program: StochasticProgram, costs: np.ndarray, solutions: np.ndarray, regret: float
) -> np.ndarray:
    """A variable's cost over the spread of the scenarios' own optima (Watson and Woodruff 2011).

    A variable with no cost of its own takes its part of `regret`, what agreeing costs in all.
    """
    stage, probabilities = program.first_stage, program.probabilities
    centre, spread = (
        probabilities @ solutions,
        probabilities @ np.abs(solutions - node_means(program, solutions)),
    )
    # Where all scenarios agree so far, the other variables' relative spread stands in.
    size = np.maximum(np.abs(centre), 1e-3 * np.abs(centre).max() + 1e-9)
    disagree = spread > 1e-7 * size
    typical = np.median(spread[disagree] / size[disagree]) if disagree.any() else 0.1
    spread = np.where(disagree, spread, typical * size)
    price = probabilities @ np.abs(costs)
    if (staked := price * spread * disagree).any():
        # A hedge that no scenario wants for itself must be as free to move, in money, as the rest.
        free = np.median(staked[staked > 0]) / np.where(price > 1e-3 * price.max(), price, np.inf)
        spread = np.maximum(
            spread, np.minimum(np.where(disagree, 0.25, 1) * free, stage.high - stage.low)
        )
    spread = np.where(stage.integer, np.maximum(spread, 2), spread)
    implied = regret / len(spread) / np.where(stage.integer, spread / 4, spread)
    return np.where(price > 1e-3 * implied, price, implied) / spread


def given_rho(rho: float | Mapping[str, float], names: Sequence[str]) -> np.ndarray:
    """The user's rho by variable, with NaN where they leave it to us."""
    if not isinstance(rho, Mapping):
        return np.full(len(names), float(rho))
    unknown = set(rho) - set(names) - {name.rpartition("[")[0] for name in names}
    if unknown:
        raise ScengenError(
            f"rho names {listing(unknown)}, but the variables to agree on are {listing(names)}."
        )
    return np.array([rho.get(name, rho.get(name.rpartition("[")[0], np.nan)) for name in names])
