"""Figures, drawn from plain tables. None touches pyplot, so none needs a screen."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.image import imread, imsave
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .support.output import caught_warnings

MEASURES = {
    "stability": "In-sample stability",
    "out_of_sample_gap": "Out-of-sample gap",
    "optimality_gap": "Optimality gap",
    "tau": "Kendall's tau",
}
TITLES = MEASURES | {"full_error": "Error of the objective", "full_gap": "Gap of the decision"}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#E69F00", "#0072B2", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")
_MARKERS = "so^Dv*"
GREY = "#8a8f98"
BLUE = "#0072B2"
_LEAST_SHOWN = 1e-5
_MOST_LABELS = 8
_MOST_POINTS = 2_000
_MOST_FANS, _MOST_TICKS = 12, 13
_FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

# Rows and their weights.
Weighted = tuple[pd.DataFrame, np.ndarray]


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    with caught_warnings(action="ignore"):  # Letters that the font lacks.
        figure.savefig(stream, format="png", dpi=130)
    return stream.getvalue()


def stacked_png(figures: Sequence[Figure]) -> bytes:
    """One image of the figures, each below the last."""
    if len(figures) == 1:
        return png(figures[0])
    images = [imread(io.BytesIO(png(figure))) for figure in figures]
    width, stream = max(image.shape[1] for image in images), io.BytesIO()
    margins = [((0, 0), (0, width - image.shape[1]), (0, 0)) for image in images]
    wide = [np.pad(*pair, constant_values=1) for pair in zip(images, margins, strict=True)]
    imsave(stream, np.vstack(wide), format="png")
    return stream.getvalue()


def convergence(history: pd.DataFrame, process: str | None = None) -> Figure:
    """`process` names that on which SDDP simulated its policy, and for which its bound holds."""
    figure, (values, gaps) = new_panels(2, 2)
    labels = ["best decision", "bound"]
    if process:
        labels = [f"policy, simulated on {process}", f"bound, for {process} alone"]
        history = history[history["iteration"] >= history["iteration"].clip(upper=1).max()]
    known = history.replace([np.inf, -np.inf], np.nan)
    for name, label in zip(("objective", "bound"), labels, strict=True):
        values.plot(known["iteration"], known[name], ".-", drawstyle="steps-post", label=label)
    values.set(xlabel="iteration", ylabel="expected objective")
    values.legend(frameon=False, fontsize="small" if process else None)
    gaps.plot(known["iteration"], known["gap"].clip(lower=_LEAST_SHOWN), ".-", color="black")
    gaps.set(xlabel="iteration", ylabel="gap")
    _log_percent(gaps)
    for axes in (values, gaps):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def fans(report: pd.DataFrame, weights: np.ndarray) -> Figure:
    """A panel for each variable or expression: its entries' quantiles over the rows.

    Of several indices, the one with the most values runs along the axis.
    """
    parts = [re.fullmatch(r"(.*?)(?:\[(.*?)\](.*))?", str(name), re.DOTALL) for name in report]
    keys = [((part[1], part[3] or ""), (part[2] or "").split(",")) for part in parts if part]
    series: dict[str, dict[str, int]] = {}
    for family in dict.fromkeys(family for family, _ in keys):
        own = {place: index for place, (name, index) in enumerate(keys) if name == family}
        counts = [len(set(values)) for values in zip(*own.values(), strict=False)]
        along = int(np.argmax(counts))
        for place, index in own.items():
            title = f"[{','.join([*index[:along], ':', *index[along + 1 :]])}]" * (len(index) > 1)
            series.setdefault(title.join(family), {})[index[along]] = place
    figure, panels = new_panels(min(len(series), _MOST_FANS), 2)
    for (title, places), axes in zip(series.items(), panels, strict=False):
        values = report.iloc[:, list(places.values())].to_numpy(dtype=float)
        steps, levels = np.arange(len(places)), np.full((len(_FAN_LEVELS), len(places)), np.nan)
        for step, column in enumerate(values.T):
            if (known := ~np.isnan(column)).any():
                settings: dict[str, Any] = {"weights": weights[known], "method": "inverted_cdf"}
                levels[:, step] = np.quantile(column[known], _FAN_LEVELS, **settings)
        for band, label in enumerate(("5 to 95%", "25 to 75%")):
            shade = {"color": BLUE, "alpha": 0.15 * (1 + band), "label": label}
            axes.fill_between(steps, levels[band], levels[-1 - band], **shade)
        axes.plot(steps, levels[2], ".-", color=BLUE, label="median")
        ticks = steps[:: -(-len(steps) // _MOST_TICKS)]
        axes.set_xticks(ticks, [as_text(list(places)[tick], 8) for tick in ticks])
        axes.set(title=as_text(title))
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def measures(table: pd.DataFrame, names: Sequence[str], baseline: float) -> Figure:
    """Each measure against size, with the mean-value decision's gap as `baseline`."""
    figure, panels = new_panels(len(names), 2)
    for name, axes in zip(names, panels, strict=True):
        for index, (method, rows) in enumerate(table.groupby("method", sort=False)):
            values = rows[name].where(np.isfinite(rows[name]))
            axes.plot(
                rows["size"],
                values if name == "tau" else values.clip(lower=_LEAST_SHOWN),
                marker=_MARKERS[index % len(_MARKERS)],
                color=_COLOURS[index % len(_COLOURS)],
                markersize=4,
                label=as_text(method),
            )
        if name in ("optimality_gap", "full_gap") and np.isfinite(baseline):
            level = max(baseline, _LEAST_SHOWN)
            axes.axhline(level, color=GREY, linestyle="--", label="mean value")
        if name != "tau":
            _log_percent(axes)
        better = "higher" if name == "tau" else "lower"
        axes.set(xlabel="scenarios", title=f"{TITLES[name]} ({better} is better)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.legend(frameon=False, fontsize="small")
    return figure


def ranking(truth: np.ndarray, claims: Mapping[str, np.ndarray], across: int) -> Figure:
    """The pool sorted by its objective on all rows, under each set's view of it."""
    figure, panels = new_panels(len(claims), across, sharey=True)
    order, places = np.argsort(truth, kind="stable"), np.arange(1, len(truth) + 1)
    for (title, claimed), axes in zip(claims.items(), panels, strict=True):
        axes.plot(places, truth[order], color="black", label="on all rows", zorder=3)
        axes.plot(places, claimed[order], ".", color=BLUE, ms=3, label="on the scenarios")
        axes.set(title=as_text(title), xlabel="decisions, sorted", ylabel="objective")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def margins(data: Weighted, scenarios: Weighted) -> Figure:
    figure, panels = new_panels(data[0].shape[1], 3, size=(3.2, 2.4))
    for (name, column), axes in zip(data[0].items(), panels, strict=True):
        sides = (("data", GREY, data), ("scenarios", BLUE, scenarios))
        smooth = column.dtype.kind in "iuf" and column.nunique() > 2
        common = [] if smooth else _as_labels(column).value_counts().index[:_MOST_LABELS]
        for side, (label, colour, (frame, weights)) in enumerate(sides):
            if smooth:
                values = frame[name].to_numpy(dtype=float, na_value=np.nan)
                if (known := ~np.isnan(values)).any():
                    axes.ecdf(values[known], weights[known], color=colour, label=label)
            else:
                shares = pd.Series(weights).groupby(_as_labels(frame[name]).to_numpy()).sum()
                places = np.arange(len(common)) + 0.4 * side - 0.2
                axes.bar(places, shares.reindex(common).fillna(0), 0.4, color=colour, label=label)
                axes.set_xticks(range(len(common)), [as_text(c, 12) for c in common], rotation=30)
        axes.set(title=as_text(name, 30), ylabel="share at or below" if smooth else "share")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def pairs(data: Weighted, scenarios: Weighted, chosen: Sequence[tuple[Any, Any]]) -> Figure:
    figure, panels = new_panels(len(chosen), 3, size=(3.2, 2.8))
    rows = data[0].iloc[:: -(-len(data[0]) // _MOST_POINTS)]
    areas = 10 + 40 * scenarios[1] / scenarios[1].mean()
    for pair, axes in zip(chosen, panels, strict=True):
        seen, made = (
            frame[list(pair)].to_numpy(dtype=float, na_value=np.nan).T
            for frame in (rows, scenarios[0])
        )
        axes.scatter(*seen, s=8, color=GREY, alpha=0.4, linewidths=0, label="data")
        axes.scatter(*made, s=areas, color=BLUE, edgecolors="white", label="scenarios")
        axes.set(xlabel=as_text(pair[0], 30), ylabel=as_text(pair[1], 24))
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def errors(means: pd.Series, correlations: pd.DataFrame) -> Figure:
    figure, (bars, grid) = new_panels(2, 2, size=(4.8, max(3.4, 0.22 * len(means) + 1)))
    names, places = [as_text(name, 20) for name in means.index], range(len(means))
    bars.barh(places, means.where(np.isfinite(means)), color=BLUE)
    bars.set_yticks(places, names)
    reach = max(0.1, 1.1 * means[np.isfinite(means)].abs().to_numpy().max(initial=0))
    bars.set(title="Error of the mean", xlabel="standard deviations", xlim=(-reach, reach))
    bars.invert_yaxis()
    image = grid.imshow(correlations.to_numpy(), cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    grid.set_xticks(places, names, rotation=90)
    grid.set_yticks(places, names)
    grid.set_title("Error of the correlation")
    grid.grid(False)
    figure.colorbar(image, ax=grid, shrink=0.8, extend="both")
    return figure


def new_panels(
    count: int, across: int, size: tuple[float, float] = (4.8, 3.4), sharey: bool = False
) -> tuple[Figure, list[Any]]:
    across = min(across, count)
    down = -(-count // across)
    figure = _Figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    panels = list(figure.subplots(down, across, squeeze=False, sharey=sharey).flat)
    for axes in panels[count:]:
        axes.remove()
    for axes in panels[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, panels[:count]


def _log_percent(axes: Any) -> None:
    if not any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in axes.lines):
        axes.text(0.5, 0.5, "no finite value", ha="center", transform=axes.transAxes)
        return
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, high / 4), high)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _as_labels(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), "(missing)").map(str)


def as_text(text: object, most: int = 60) -> str:
    """Users' text, which matplotlib would read as a formula between dollar signs."""
    shown = str(text) if len(str(text)) <= most else str(text)[: most - 1] + "…"
    return shown.replace("$", r"\$")
