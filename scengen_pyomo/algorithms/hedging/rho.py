"""The proximal weights. One vector serves all bundles, or the bound would be invalid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...support.errors import ScengenError, listing
from ...support.tolerances import SOLVER_FEASIBILITY, STRICT_FEASIBILITY
from .bundles import Bundles

_NEGLIGIBLE = 1e-3  # A value or a price below this share of the others counts as none.
_USUAL_SPREAD = 0.1  # As a share of a variable's size, where no variable shows one.
_INTEGER_SPREAD = 2
_STEPS_TO_CLOSE = 4.0
# Residual balancing: where one residual is so many times the other, rho rises or falls so much.
_IMBALANCE, _RISE, _FALL = 5, 1.3, 0.6
# A large rho forces agreement on a poor decision, so it may fall further than it may rise.
_LOWEST, _HIGHEST = 1e-3, 5


def default_rho(
    bundles: Bundles, costs: np.ndarray, solutions: np.ndarray, regret: float
) -> np.ndarray:
    """A variable's cost over the spread of the bundles' own optima (Watson and Woodruff, 2011).

    `regret` is what agreeing costs in all. A variable with no cost of its own takes its part of it.
    """
    stage, probabilities = bundles.first_stage, bundles.probabilities
    apart = np.abs(solutions - bundles.node_means(solutions))
    centre, spread = probabilities @ solutions, probabilities @ apart
    # Where all bundles agree so far, the other variables' relative spread stands in.
    size = np.maximum(np.abs(centre), _NEGLIGIBLE * np.abs(centre).max() + STRICT_FEASIBILITY)
    disagree = spread > SOLVER_FEASIBILITY * size
    typical = np.median(spread[disagree] / size[disagree]) if disagree.any() else _USUAL_SPREAD
    spread = np.where(disagree, spread, typical * size)
    price = probabilities @ np.abs(costs)
    if (staked := price * spread * disagree).any():
        # A hedge that no bundle wants for itself must be as free to move, in money, as the rest.
        priced = np.where(price > _NEGLIGIBLE * price.max(), price, np.inf)
        free = np.where(disagree, 0.25, 1) * np.median(staked[staked > 0]) / priced
        spread = np.maximum(spread, np.minimum(free, stage.high - stage.low))
    spread = np.where(stage.integer, np.maximum(spread, _INTEGER_SPREAD), spread)
    implied = regret / len(spread) / np.where(stage.integer, spread / _INTEGER_SPREAD**2, spread)
    rho = np.where(price > _NEGLIGIBLE * implied, price, implied) / spread
    # Bundles that are alike need only small multipliers, so the first step is held to Polyak's.
    step = probabilities @ apart**2 @ rho
    return rho * min(1, _STEPS_TO_CLOSE * regret / step) if step else rho


def balanced(
    rho: np.ndarray, first: np.ndarray, apart: np.ndarray, moved: np.ndarray
) -> np.ndarray:
    """Rho after one step of residual balancing (Boyd et al., 2011, section 3.4.1).

    By variable, `apart` is the bundles' disagreement, and `moved` the move of their mean.
    """
    rise = apart > _IMBALANCE * moved + STRICT_FEASIBILITY
    fall = moved > _IMBALANCE * apart + STRICT_FEASIBILITY
    return np.clip(
        rho * np.select([rise, fall], [_RISE, _FALL], 1), _LOWEST * first, _HIGHEST * first
    )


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
