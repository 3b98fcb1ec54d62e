"""A tree drawn as a fan over the data, and as its nodes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..data.families import families
from ..data.nodes import Nodes, Steps
from ..plots import BLUE, GREY, Weighted, as_text, new_panels

_MOST_FANS = 5
_MOST_ROWS = 300
_MOST_LABELLED = 40
_MOST_TICKS = 8


def tree_figure(tree: Weighted, steps: Steps, data: pd.DataFrame | None) -> Figure:
    """A fan for each family of numeric columns, and last the nodes. Width shows probability."""
    frame, shares = tree
    nodes = Nodes.of(frame, steps)
    step_of = {name: step for step, names in enumerate(steps, 1) for name in names}
    numeric = [name for name in step_of if frame[name].dtype.kind in "biuf"]
    fans = dict(list(_series(numeric).items())[:_MOST_FANS])
    figure, panels = new_panels(len(fans) + 1, 2, size=(4.8, 4.0))
    for (title, names), axes in zip(fans.items(), panels, strict=False):
        if data is not None and set(names) <= set(data.columns):
            rows = _numbers(data[names].iloc[:: -(-len(data) // _MOST_ROWS)])
            lines = axes.plot(rows.T, color=GREY, alpha=0.2, linewidth=0.6)
            lines[0].set_label("data")
        values = _numbers(frame[names])
        for place, name in enumerate(names):
            own, reached = nodes.firsts(step_of[name]), nodes.probabilities(step_of[name], shares)
            ends = np.array([max(place - 1, 0), place])
            _draw(axes, np.tile(ends, (len(own), 1)), values[own][:, ends], reached)
        axes.plot([], [], color=BLUE, label="tree")
        ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
        axes.set_xticks(ticks, [as_text(names[at], 14) for at in ticks], rotation=30)
        axes.set_title(as_text(title, 30))
        axes.legend(frameon=False, fontsize="small")
    _draw_nodes(panels[-1], nodes, shares)
    return figure


def _series(names: list[Hashable]) -> dict[str, list[Hashable]]:
    found = {family: list(members.values()) for family, members in families(names).items()}
    found = {family: members for family, members in found.items() if len(members) > 1}
    return found or ({"paths": names} if names else {})


def _draw_nodes(axes: Any, nodes: Nodes, shares: np.ndarray) -> None:
    heights = np.argsort(nodes.depth_first())[:, None].astype(float)
    places = [nodes.means(s, np.ones(len(shares)), heights)[:, 0] for s in range(len(nodes.of_row))]
    for stage in range(1, len(places)):
        parents, reached = nodes.parents(stage), nodes.probabilities(stage, shares)
        ends = np.column_stack([places[stage - 1][parents], places[stage]])
        _draw(axes, np.tile([stage, stage + 1], (len(ends), 1)), ends, reached)
        if len(ends) > _MOST_LABELLED:
            continue
        offset = (4, -2) if stage == len(places) - 1 else (-8, 6)
        for height, share in zip(places[stage], reached, strict=True):
            point = (stage + 1, height)
            axes.annotate(f"{share:.1%}", point, offset, textcoords="offset points", fontsize=6)
    axes.set(title="Nodes and their probabilities", xlabel="stage", yticks=[])
    axes.set_xticks(range(1, len(places) + 1, -(-len(places) // _MOST_TICKS)))
    axes.spines["left"].set_visible(False)


def _draw(axes: Any, across: np.ndarray, up: np.ndarray, shares: np.ndarray) -> None:
    widths = 0.4 + 4 * np.sqrt(shares)
    segments = list(np.stack([across, up], axis=-1))
    axes.add_collection(LineCollection(segments, colors=BLUE, linewidths=widths, zorder=3))
    axes.scatter(across[:, 1], up[:, 1], s=4 * widths**2, color=BLUE, zorder=3)


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    return frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
