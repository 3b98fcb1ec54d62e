"""A backtest's figures, drawn from its plain tables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..plots import BLUE, GREY, as_text, new_panels
from ..support.tolerances import SAME_PROBABILITY

_COLOURS = {
    "all rows": GREY,
    "point forecast": "#E69F00",
    "forecaster": "#009E73",
    "conditional": BLUE,
}
_MOST_POINTS = 240
_BINS = 10


def costs(values: pd.DataFrame, sign: int) -> Figure:
    figure, (each, total) = new_panels(2, 1, size=(9.6, 3.0))
    values = values.where(np.isfinite(values))
    window = max(1, len(values) // 12)
    regrets = (sign * values.sub(values["foresight"], axis=0)).dropna().reindex(values.index)
    colours = {name: colour for name, colour in _COLOURS.items() if name in values}
    for name, colour in (colours | {"foresight": "black"}).items():
        means = values[name].rolling(window, min_periods=1).mean()
        each.plot(means.to_numpy(), color=colour, label=name, lw=1 if name == "foresight" else 1.6)
    for name, colour in colours.items():
        total.plot(regrets[name].fillna(0).cumsum().to_numpy(), color=colour, lw=1.6)
    smoothed = f", as a mean of the last {window} periods" if window > 1 else ""
    each.set_title(f"Objective{smoothed} ({'lower' if sign == 1 else 'higher'} is better)")
    total.set_title("Regret so far, against perfect information")
    figure.legend(frameon=False, fontsize="small", loc="outside lower center", ncols=5)
    for axes in (each, total):
        _label_periods(axes, values.index, 1)
    return figure


def fans(ranges: pd.DataFrame, panels: Mapping[Hashable, Sequence[Hashable]]) -> Figure:
    """The last periods of each panel's columns, which follow each other within a period."""
    figure, places = new_panels(len(panels), 1, size=(9.6, 2.4))
    names = ranges.index.unique("column")
    periods = ranges.index.get_level_values(0)[:: len(names)]
    for (title, columns), axes in zip(panels.items(), places, strict=True):
        shown = np.arange(len(periods))[-max(2, _MOST_POINTS // len(columns)) :]
        rows = ranges.iloc[(shown[:, None] * len(names) + names.get_indexer(columns)).ravel()]
        steps = np.arange(len(rows))
        for low, high, alpha, label in (("5%", "95%", 0.2, "90%"), ("25%", "75%", 0.4, "50%")):
            style = {"color": BLUE, "alpha": alpha, "lw": 0, "label": f"{label} range"}
            axes.fill_between(steps, rows[low], rows[high], **style)
        axes.plot(steps, rows["actual"], ".-", color="black", lw=0.6, ms=3, label="what came")
        axes.set_title(as_text(title))
        _label_periods(axes, periods[shown], len(columns))
    legend = places[0].get_legend_handles_labels()
    figure.legend(*legend, frameon=False, fontsize="small", loc="outside lower center", ncols=3)
    return figure


def calibration(ranges: pd.DataFrame) -> Figure:
    """A value that ties with scenarios is spread evenly over their ranks."""
    figure, (ranks, cover) = new_panels(2, 2)
    below, equal = ranges["below"].to_numpy(), ranges["equal"].to_numpy()
    below = np.minimum(below, 1 - 2 * SAME_PROBABILITY)

    def share_under(levels: np.ndarray) -> np.ndarray:
        parts = (
            np.clip((level - below) / np.maximum(equal, SAME_PROBABILITY), 0, 1) for level in levels
        )
        return np.array([part.mean() for part in parts])

    edges, widths = np.linspace(0, 1, _BINS + 1), np.linspace(0, 0.95, 20)
    ranks.bar(edges[:-1], np.diff(share_under(edges)), 0.95 / _BINS, align="edge", color=BLUE)
    ranks.axhline(1 / _BINS, color=GREY, linestyle="--")
    ranks.set(xlabel="share of the scenarios below what came", ylabel="share of the values")
    inside = share_under(0.5 + widths / 2) - share_under(0.5 - widths / 2)
    cover.plot([0, 1], [0, 1], color=GREY, linestyle="--")
    cover.plot(widths, inside, ".-", color=BLUE)
    cover.set(xlabel="range", ylabel="values inside it")
    for axis in (ranks.xaxis, ranks.yaxis, cover.xaxis, cover.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return figure


def _label_periods(axes: Any, periods: pd.Index, steps: int) -> None:
    places = np.unique(np.linspace(0, len(periods) - 1, 6).astype(int))
    labels = [as_text(str(period).removesuffix(" 00:00:00"), 16) for period in periods[places]]
    axes.set_xticks(places * steps, labels)
