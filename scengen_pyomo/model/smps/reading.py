"""`read_smps`: three files to a problem and its scenarios."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ...data.families import member_name
from ...data.table import distinct_rows
from ...scenarios import ScenarioSet
from ...support.errors import check_count
from ...support.output import restores_filters
from ..problem import Problem
from ..stages import Stage
from .core import Periods, read_core, read_periods
from .locating import Paths, three_files
from .model import Builder
from .sampling import Realisations, draw, side_by_side
from .stoch import Entry, RandomElement, read_elements


@restores_filters
def read_smps(
    path: Paths, *, samples: int | None = None, seed: int = 0, tree: bool = True
) -> tuple[Problem, ScenarioSet]:
    """Read a stochastic program in SMPS form.

    Args:
        path: One of the problem's files, their common stem or their folder. Or a list of the core,
            time and stoch files.
        samples: The most scenarios to give. A larger distribution is sampled by Latin hypercube. By
            default up to 100,000 are listed in full, and otherwise 5,000 are drawn.
        seed: The same seed gives the same sample.
        tree: Whether the rows are the paths of a scenario tree. False is for
            `SDDP(process="independent")`, and allows any number of stages. Each stage's columns
            then list its outcomes, up to `samples` or 200. A file of two stages, or one that lists
            its scenarios, gives its tree anyway.

    Returns:
        The problem, and its scenarios, which have a column for each random entry.

    Examples:
        From the project's folder:

        >>> savings, tree = sg.read_smps("models/data/savings.cor")
        >>> len(tree), round(sg.solve(savings, tree).objective, 3)
        (8, -1.514)
    """
    if samples is not None:
        check_count("samples", samples)
    check_count("seed", seed, least=0)
    core_file, time_file, stoch_file = three_files(path)
    core = read_core(core_file)
    periods = read_periods(time_file, core)
    elements = read_elements(stoch_file, core, periods)
    tree = tree or not _are_independent(elements, periods)
    drawn = (draw if tree else side_by_side)(elements, core, len(periods.names), samples, seed)
    _refuse_random_first_bounds(elements, drawn, periods)
    build = Builder(core, drawn.values)
    decides: list[list[str]] = [[] for _ in periods.names]
    for name, period in zip(build.variables, periods.of_column, strict=True):
        decides[period].append(name)
    frame = pd.DataFrame({entry.name: column for entry, column in drawn.values.items()})
    frame, stages = _staged(frame, drawn.nodes, decides[1:-1], _earliest_steps(elements, periods))
    if not tree:  # Nothing needs to tell the nodes apart.
        frame[frame.columns[len(drawn.values) :]] = 0
    depth_first = np.lexsort([np.arange(len(frame)), *reversed(drawn.nodes)])
    scenarios = ScenarioSet(frame.iloc[depth_first], drawn.probabilities[depth_first])
    return Problem(build, decides[0], later_stages=stages), scenarios


def has_independent_stages(path: Paths) -> bool:
    """Whether `read_smps` with `tree=False` lists outcomes."""
    core_file, time_file, stoch_file = three_files(path)
    periods = read_periods(time_file, core := read_core(core_file))
    return _are_independent(read_elements(stoch_file, core, periods), periods)


def _are_independent(elements: list[RandomElement], periods: Periods) -> bool:
    """Whether there are over two stages, and each entry's randomness lies in one of them."""
    seen: dict[Entry, int] = {}
    apart = all(
        seen.setdefault(e, one.period) == one.period for one in elements for e in one.entries
    )
    return apart and len(periods.names) > 2 and all(one.nodes is None for one in elements)


def _earliest_steps(elements: list[RandomElement], periods: Periods) -> dict[Hashable, int]:
    return {
        entry.name: (element.period if element.nodes is None else entry.period(periods)) - 1
        for element in elements
        for entry in element.entries
    }


def _refuse_random_first_bounds(
    elements: list[RandomElement], drawn: Realisations, periods: Periods
) -> None:
    for element in elements:
        for entry in element.entries:
            if entry.row < 0 and entry.period(periods) == 0 and np.ptp(drawn.values[entry]):
                raise element.line.error(
                    f"{entry.name} is a random bound on a first-stage variable, which is set "
                    "before it is known. Make it a row of a later period."
                )


def _staged(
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
