"""Quantile forecasts by LightGBM or Chronos-2, from earlier rows. `tomorrow_peers` starts this.

The answer is rows by columns by levels, with NaN in the rows that were not asked for.
"""

import sys
import warnings
from typing import Any

import numpy as np

_WARM_UP = 7
_CONTEXT = 368  # A year of days, in whole patches of the model.


def by_lightgbm(task: Any) -> np.ndarray:
    """One model a level for all the columns, each scaled by its mean, as is usual in retail."""
    from lightgbm import LGBMRegressor

    values, features, fits = task["values"], task["features"], task["fits"].tolist()
    found = np.full((*values.shape, len(task["levels"])), np.nan)
    for learned, stop in zip(fits, [*fits[1:], len(values)], strict=True):
        # The recent level is taken out, or trees could not follow a series out of its range.
        unit = task["recent"] + 0.1 * values[:learned].mean(axis=0)
        own = np.concatenate([task["own"] / unit[:, :, None], unit[:, :, None]], axis=2)
        inputs = np.concatenate([features, own], axis=2)
        seen, width = slice(_WARM_UP, learned), inputs.shape[2]
        for place, level in enumerate(task["levels"]):
            model = LGBMRegressor(
                objective="quantile",
                alpha=level,
                n_estimators=150,
                learning_rate=0.05,
                num_leaves=15,
                n_jobs=1,
                verbose=-1,
            )
            model.fit(
                inputs[seen].reshape(-1, width), (values / unit)[seen].ravel(), unit[seen].ravel()
            )
            shares = model.predict(inputs[learned:stop].reshape(-1, width))
            found[learned:stop, :, place] = shares.reshape(stop - learned, -1) * unit[learned:stop]
    return found


def by_chronos(task: Any) -> np.ndarray:
    """All the columns at once, with the known ones as covariates. Hours are one long series."""
    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(1)
    model = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    values, known, levels = task["values"], task["known"], task["levels"].tolist()
    found, steps = np.full((*values.shape, len(levels)), np.nan), 1
    if task["hourly"].size:
        steps = values.shape[1]
        values, known = values.reshape(-1, 1), task["hourly"].reshape(-1, 1)
    inputs = []
    for now in task["rows"] * steps:
        past, coming = slice(max(now - _CONTEXT, 0), now), slice(now, now + steps)
        inputs.append(
            {
                "target": values[past].T,
                "past_covariates": {str(k): one[past] for k, one in enumerate(known.T)},
                "future_covariates": {str(k): one[coming] for k, one in enumerate(known.T)},
            }
        )
    quantiles, _ = model.predict_quantiles(inputs, steps, levels, batch_size=32)
    found[task["rows"]] = [one.numpy().reshape(-1, len(levels)) for one in quantiles]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    method, task_file, answer = sys.argv[1:]
    forecast = {"LightGBM": by_lightgbm, "Chronos-2": by_chronos}[method]
    np.save(answer, forecast(dict(np.load(task_file))))
