"""`read_smps`: three files to a problem and its scenarios."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ...scenarios import ScenarioSet
from ...support.errors import check_count
from ..problem import Problem
from .core import read_core
from .drawing import Drawn, draw
from .locating import Paths, three_files
from .model import Builder
from .nodes import staged
from .periods import Periods, read_periods
from .sources import Source
from .stoch import read_sources


def read_smps(
    path: Paths, *, samples: int | None = None, seed: int = 0
) -> tuple[Problem, ScenarioSet]:
    """Read a stochastic program in SMPS form. The table has a column for each random entry.

    Args:
        path: One of the problem's files, their common stem or their folder. Or a list of the
            core, time and stoch files.
        samples: The most scenarios to give. A larger distribution is sampled by Latin hypercube.
            By default up to 100,000 are listed in full, and otherwise 5,000 are drawn.
        seed: The same seed gives the same sample.
    """
    if samples is not None:
        check_count("samples", samples)
    check_count("seed", seed, least=0)
    core_file, time_file, stoch_file = three_files(path)
    core = read_core(core_file)
    periods = read_periods(time_file, core)
    sources = read_sources(stoch_file, core, periods)
    drawn = draw(sources, core, len(periods), samples, seed)
    _refuse_random_first_bounds(sources, drawn, periods)
    build = Builder(core, drawn.values)
    decides: list[list[str]] = [[] for _ in periods.names]
    for name, period in zip(build.variables, periods.of_column, strict=True):
        decides[period].append(name)
    frame = pd.DataFrame({entry.name: column for entry, column in drawn.values.items()})
    frame, stages = staged(frame, drawn.nodes, decides[1:-1], _earliest_steps(sources, periods))
    depth_first = np.lexsort([np.arange(len(frame)), *reversed(drawn.nodes)])
    scenarios = ScenarioSet(frame.iloc[depth_first], drawn.probabilities[depth_first])
    return Problem(build, decides[0], later_stages=stages), scenarios


def _earliest_steps(sources: list[Source], periods: Periods) -> dict[Hashable, int]:
    return {
        entry.name: (source.period if source.nodes is None else entry.period(periods)) - 1
        for source in sources
        for entry in source.entries
    }


def _refuse_random_first_bounds(sources: list[Source], drawn: Drawn, periods: Periods) -> None:
    for source in sources:
        for entry in source.entries:
            if entry.row < 0 and entry.period(periods) == 0 and np.ptp(drawn.values[entry]):
                raise source.line.error(
                    f"{entry.name} is a random bound on a first-stage variable, which is set "
                    "before it is known. Make it a row of a later period."
                )
