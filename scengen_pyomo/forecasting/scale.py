"""The scale of each forecast's error, and how far the forecast beats the unconditional one."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ..support.tolerances import LEAST_SPREAD, LEAST_VARIANCE, TINY_DIVISOR
from .features import Ensemble, PowerTransform, mean_of
from .point_forecast import ForecastInputs, PointForecast
from .regression import Design, rolling_fit
from .time_split import TimeSplit

_LEVELS = np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])
_NARROWEST = 0.3  # In mean absolute errors, and so is the next.
_OUTLYING = 6.0
_HOPELESS = 1.5
_FAR = 1.5  # In standard deviations of the column, and so is the next.
_FARTHEST = 3.0
_CONSTANT_SHARES = (0.8, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003)
_CLEAR_LIKELIHOOD = 3.0  # A gain in log-likelihood that chance gives once in a hundred times.


def without_first_errors(errors: np.ndarray, split: TimeSplit) -> np.ndarray:
    """Shrink the errors of the first fits, which had few rows, while they exceed all later ones."""
    sizes = np.abs(errors) / split.mean_absolute(errors)
    blocks = [slice(*ends) for ends in pairwise(split.edges.tolist())]
    usual = np.array([mean_of(np.minimum(sizes[rows], _OUTLYING).ravel()) for rows in blocks])
    errors = errors.copy()
    for place, rows in enumerate(blocks[: len(blocks) // 4]):
        if not usual[place] > usual[len(blocks) // 4 :].max() > 0:
            break
        errors[rows] *= usual[len(blocks) // 4 :].max() / usual[place]
    return errors


def forecast_scales(
    errors: np.ndarray, centre: PointForecast, indices: list[Any], inputs: ForecastInputs
) -> np.ndarray:
    """The expected absolute error, by regression on the level, the calendar and recent errors."""
    split = inputs.split
    widths = _ensemble_widths(errors, inputs.known.ensembles(indices), split)
    errors = errors / widths
    usual = split.mean_absolute(errors)
    sizes = np.minimum(np.abs(errors) / usual, _OUTLYING) - 1
    level = centre.values
    doubt = (
        np.minimum(centre.doubt / (centre.doubt[split.checked].mean(axis=0) + LEAST_SPREAD), 4) - 1
    )
    own = [np.clip(level, -3, 3), np.minimum(np.abs(level), 3) - 0.8, doubt]
    if split.timed:
        recent = [split.smoothed(sizes, rate) for rate in (0.3, 0.04)]
        own += [*recent, *(part.mean(axis=1, keepdims=True) - part for part in recent)]
    known = inputs.known.shared(0.5, sizes, hinges=False)
    shared = np.hstack([np.ones((len(errors), 1)), (inputs.short_waves + known).values])
    design = Design(shared, np.stack(own, axis=2))
    found = rolling_fit(design, sizes, split)[0]
    return widths * usual * np.clip(1 + found, _NARROWEST, _OUTLYING)


def _ensemble_widths(errors: np.ndarray, ensembles: list[Ensemble], split: TimeSplit) -> np.ndarray:
    """Each error's relative size, as far as the spread of an ensemble's members foretells it.

    The variance is a constant plus a multiple of the ensemble's, as in Gneiting and others' model
    output statistics (2005). The shares of the two are those with the greatest likelihood.
    """
    count = (~np.isnan(errors[split.checked])).sum(axis=0)

    def misfit(widths: np.ndarray) -> np.ndarray:
        """By column, the negative log-likelihood of errors with a Laplace distribution."""
        logs = np.log(widths[split.checked]) * ~np.isnan(errors[split.checked])
        return count * np.log(split.mean_absolute(errors / widths)) + logs.sum(axis=0)

    best = np.ones(errors.shape)
    least = misfit(best) - _CLEAR_LIKELIHOOD
    for ensemble in ensembles:
        variance = ensemble.spread**2
        variance = np.nan_to_num(
            variance / (mean_of(variance[split.checked]) + TINY_DIVISOR), nan=1
        )
        for share in _CONSTANT_SHARES:
            widths = np.broadcast_to(np.sqrt(share + (1 - share) * variance), errors.shape)
            found = misfit(widths)
            best, least = np.where(found < least, widths, best), np.minimum(found, least)
    return best


def pinball_losses(
    amounts: np.ndarray,
    centre: np.ndarray,
    scales: np.ndarray,
    transform: PowerTransform,
    split: TimeSplit,
) -> tuple[np.ndarray, np.ndarray]:
    """The pinball loss of the forecast's quantiles and of the unconditional ones, by cell."""
    seen, centre, scales = amounts[split.checked], centre[split.checked], scales[split.checked]
    residuals = np.nan_to_num((transform.to(seen) - centre) / scales)
    plain = np.nanquantile(amounts[: split.learned], _LEVELS, axis=0)
    shocks = dict(zip(_LEVELS, np.quantile(residuals, _LEVELS, axis=0), strict=True))
    ours = pinball_loss(seen, lambda level: transform.back(centre + scales * shocks[level]))
    return ours, pinball_loss(seen, dict(zip(_LEVELS, plain, strict=True)).__getitem__)


def pinball_loss(seen: np.ndarray, quantile: Callable[[float], np.ndarray]) -> np.ndarray:
    """Each cell's pinball loss, summed over a few levels of the quantile function."""
    losses = np.zeros(seen.shape)
    for level in _LEVELS:
        errors = seen - quantile(level)
        losses += np.maximum(level * errors, (level - 1) * errors)
    return losses


def trust_and_gain(ours: np.ndarray, theirs: np.ndarray, split: TimeSplit) -> tuple[Any, Any]:
    """By column, how far to follow the forecast, from 0 to 1, and the share of loss it saved.

    It takes a gain of over one standard error, and full trust takes three: in the group as a
    whole, or with more to spare in the column alone, as the best of many is partly luck.
    """
    weights = split.recency(0.5)[:, None]
    own_loss, their_loss = ((weights * np.nan_to_num(loss)).sum(axis=0) for loss in (ours, theirs))
    # Such a column, as of an item that is no longer sold, would drown the others' gains.
    hopeless = own_loss >= _HOPELESS * their_loss
    gains = np.nan_to_num(theirs - ours) / np.where(hopeless, np.inf, their_loss)

    def evidence(gains: np.ndarray) -> np.ndarray:
        mean = (weights * gains).sum(axis=0)
        # Chance saves little on an outlier, so a few large gains, as after a jump, are no noise.
        variance = np.minimum(((weights * (gains - mean)) ** 2).sum(axis=0), (weights**2).sum() / 2)
        return mean / np.sqrt(variance + LEAST_VARIANCE**2)

    own = evidence(gains)
    together = evidence(gains.sum(axis=1, keepdims=True) / max((~hopeless).sum(), 1))
    luck = np.sqrt(2 * np.log(gains.shape[1]))
    trust = np.maximum(own - luck, np.minimum(together, 2 * own + 1))
    return np.clip((trust - 1) / 2, 0, 1) * ~hopeless, (weights * gains).sum(axis=0)


def trust_far_out(targets: np.ndarray, centre: np.ndarray, split: TimeSplit) -> np.ndarray:
    """Periods by columns: trust in a far-out forecast, by how such forecasts came true.

    A few holidays are too rare to show in the gain over all rows.
    """
    now, then, came = centre[split.learned :], centre[split.checked], targets[split.checked]
    trust = np.zeros(now.shape)
    for side in (-1, 1):
        alike = (side * then > _FAR) & ~np.isnan(came)
        sums = (side * np.clip(came, -_FARTHEST, _FARTHEST)).sum(axis=0, where=alike)
        evidence = sums / np.sqrt(np.maximum(alike.sum(axis=0), 1))
        trust = np.where(side * now > _FAR, np.clip((evidence - 1) / 2, 0, 1), trust)
    return trust
