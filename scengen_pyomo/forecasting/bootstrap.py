"""The residual bootstrap of a group of amounts: its fit, and a period's scenarios."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .encoding import is_intermittent
from .features import PowerTransform
from .intermittent import MetaGaussian, fit_meta_gaussian
from .point_forecast import Effects, ForecastInputs, point_forecast
from .scale import (
    forecast_scales,
    pinball_loss,
    pinball_losses,
    trust_and_gain,
    trust_far_out,
    without_first_errors,
)
from .time_split import TimeSplit
from .zeros import new_product_values, with_zeros, zero_chances

SHUFFLES = 3
FEWEST_SEEN = 12  # Values that it takes to learn a column.
_LARGEST_ERROR = 1.25  # Times the largest that was made.
_SANE_MULTIPLE = 3.0  # Of the largest value seen.
_BEYOND_FORECAST = 2.0  # Times the forecast, where a trend or a known column leads further.
_CLEARLY_BETTER = 0.85  # Times the other model's loss, and so is the next.
_FAR_BETTER = 0.75


@dataclass(frozen=True, eq=False)
class ResidualBootstrap:
    """The point forecasts, scales and standardised residuals of a group of amounts."""

    columns: np.ndarray
    transform: PowerTransform
    centres: np.ndarray  # A row for each period that is forecast, and so for the next three.
    scales: np.ndarray
    trust: np.ndarray
    zeros: np.ndarray  # The chance of exactly zero.
    residuals: np.ndarray  # A row for each checked row, and so for the next.
    seen: np.ndarray
    shuffled: np.ndarray  # The checked rows a few times over, each with another's shock.
    gain: np.ndarray
    largest: np.ndarray  # Each column's largest absolute value, and next its largest error.
    largest_errors: np.ndarray
    intermittent: np.ndarray  # The places of the columns that `meta_gaussian` stands in for.
    meta_gaussian: MetaGaussian | None = None
    launched: bool = False  # Some column began late, so the history's own rows would mislead.

    def amounts(self, period: int, weights: np.ndarray, before: np.ndarray) -> np.ndarray:
        """A period's scenarios. The residuals keep the mean that they had under `before`."""
        residuals, trust = self.residuals - (weights - before) @ self.residuals, self.trust[period]
        # A surprise in a calm spell, times the scale of a wild one, would be beyond all reason.
        errors = np.clip(self.scales[period] * residuals, -self.largest_errors, self.largest_errors)
        moved = self.transform.back(self.centres[period] + errors)
        moved = np.where(trust > 0, self.seen + trust * (moved - self.seen), self.seen)
        zeros = trust * self.zeros[period] + (1 - trust) * (weights @ (self.seen == 0))
        moved = with_zeros(moved, zeros * (trust * self.zeros[period] > 0), weights)
        forecast = self.transform.back(self.centres[period])
        reach = np.maximum(_SANE_MULTIPLE * self.largest, _BEYOND_FORECAST * np.abs(forecast))
        moved = np.clip(moved, -reach, reach)
        if self.meta_gaussian is not None:
            row = period - len(self.centres)  # The periods are the last rows.
            moved[:, self.intermittent] = self.meta_gaussian.amounts(row, weights)
        return moved


def fit_bootstrap(
    amounts: np.ndarray, columns: np.ndarray, indices: list[Any], inputs: ForecastInputs, rng: Any
) -> tuple[ResidualBootstrap, Effects]:
    """Fit the bootstrap to a group's `amounts`, and say what each known column explains."""
    split = inputs.split
    transform = PowerTransform.of(amounts[: split.learned], 0.5)
    centre = point_forecast(amounts, indices, transform, inputs, rng)
    errors = transform.to(amounts) - centre.values
    errors[: split.checked.start] = np.nan
    errors = without_first_errors(errors, split)
    scales = forecast_scales(errors, centre, indices, inputs)
    ours, theirs = pinball_losses(amounts, centre.values, scales, transform, split)
    trust, gain = trust_and_gain(ours, theirs, split)
    trusts = np.maximum(trust, trust_far_out(transform.to(amounts), centre.values, split))
    trusts = np.maximum(trusts, centre.jumped[split.learned :])
    residuals, seen = (_gaps_filled(part[split.checked]) for part in (errors / scales, amounts))
    places, model = _intermittent(amounts, centre.values, ours, theirs, split, rng)
    if model is not None:
        ours[:, places] = _loss_of(model, amounts[:, places], split)
        gain, trusts[:, places] = trust_and_gain(ours, theirs, split)[1], model.moves
    for column in np.flatnonzero((~np.isnan(amounts[split.checked])).sum(axis=0) < FEWEST_SEEN):
        seen[:, column] = new_product_values(amounts[: split.learned, column], len(seen), rng)
        trusts[:, column] = 0
    others = np.stack(
        [np.roll(residuals, len(residuals) // (k + 2), axis=0) for k in range(SHUFFLES)]
    )
    shuffled = transform.back(centre.values[split.checked] + scales[split.checked] * others)
    bootstrap = ResidualBootstrap(
        columns,
        transform,
        centre.values[split.learned :],
        scales[split.learned :],
        trusts,
        zero_chances(amounts, centre.values, split),
        residuals,
        seen,
        np.concatenate(shuffled),
        gain,
        np.nanmax(np.abs(amounts[: split.learned]), axis=0),
        _LARGEST_ERROR * np.nan_to_num(np.abs(errors[split.checked])).max(axis=0),
        places,
        model,
    )
    return bootstrap, significant(centre.effects, errors, trusts[0], split)


def _intermittent(
    amounts: np.ndarray,
    centre: np.ndarray,
    losses: np.ndarray,
    plain: np.ndarray,
    split: TimeSplit,
    rng: Any,
) -> tuple[np.ndarray, MetaGaussian | None]:
    """The columns that get the meta-Gaussian model, and that model.

    The bootstrap, whose `losses` these are, keeps a column that it forecasts clearly better than
    that model, or far better than the `plain` history, as when a known column tells of snow.
    """
    enough = (~np.isnan(amounts[split.checked])).sum(axis=0) >= FEWEST_SEEN
    places = np.flatnonzero(is_intermittent(amounts[: split.learned]) & enough)
    if not len(places):
        return places, None
    model = fit_meta_gaussian(amounts[:, places], centre[:, places], split, rng)
    weights = split.recency(0.5)
    own, other, flat = (
        weights @ np.nan_to_num(loss)
        for loss in (
            _loss_of(model, amounts[:, places], split),
            losses[:, places],
            plain[:, places],
        )
    )
    kept = other >= np.maximum(_CLEARLY_BETTER * own, _FAR_BETTER * flat)
    return places[kept], model.of_columns(kept)


def _loss_of(model: MetaGaussian, amounts: np.ndarray, split: TimeSplit) -> np.ndarray:
    return pinball_loss(amounts[split.checked], lambda level: model.quantiles(split.checked, level))


def _gaps_filled(cells: np.ndarray) -> np.ndarray:
    """Fill each missing cell from the one before, and those at the start from later ones."""
    filled = pd.DataFrame(cells).ffill().to_numpy(copy=True)
    for column in np.flatnonzero(np.isnan(filled[0])):
        lacking, own = np.isnan(filled[:, column]), cells[:, column]
        filled[lacking, column] = np.resize(own[~np.isnan(own)], lacking.sum())
    return filled


def significant(
    effects: Effects, errors: np.ndarray, trust: np.ndarray, split: TimeSplit
) -> Effects:
    """Drop the effects that are no larger than fitting noise would give."""
    noise = np.nanvar(errors[split.checked], axis=0) * max(12 / split.learned, 0.005)
    return {source: trust * np.where(size > noise, size, 0) for source, size in effects.items()}
