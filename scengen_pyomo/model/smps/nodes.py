"""A tree that is given node by node, as a table in which equal histories mean one node."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ...data.families import member_name
from ...data.table import distinct_rows
from ..stages import Stage


def staged(
    frame: pd.DataFrame,
    nodes: Sequence[np.ndarray],
    decides: Sequence[Sequence[str]],
    earliest: Mapping[Hashable, int],
) -> tuple[pd.DataFrame, list[Stage]]:
    """The stages between the first and the last, and the table with the node columns they need.

    `nodes` numbers each row's node from 0, for each such stage. A column is seen in the first of
    them, from its `earliest` on, in which each node has one value of it.
    """
    stages, unseen, added = [], list(frame.columns), {}
    before = np.zeros(len(frame), dtype=np.int64)
    for step, (node, variables) in enumerate(zip(nodes, decides, strict=True)):
        if not variables:
            continue
        firsts = np.unique(node, return_index=True)[1]
        due = [name for name in unseen if earliest[name] <= step]
        cells = frame[due].to_numpy()
        settled = (cells == cells[firsts[node]]).all(axis=0)
        sees = [name for name, known in zip(due, settled, strict=True) if known]
        history = pd.DataFrame(np.column_stack([before, cells[:, settled]]))
        if not sees or len(distinct_rows(history)[0]) < len(firsts):
            sees.append(member_name("node", step + 2))
            added[sees[-1]] = node
        stages.append(Stage(sees, variables))
        seen = set(sees)
        unseen, before = [name for name in unseen if name not in seen], node
    return pd.concat([frame, pd.DataFrame(added, index=frame.index)], axis=1), stages
