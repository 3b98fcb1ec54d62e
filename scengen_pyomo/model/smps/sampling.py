"""From independent random elements to scenarios: all of them, or a Latin hypercube sample."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.table import distinct_rows
from ...support.errors import DataError, SampleNotice, notice, option
from ...support.tolerances import ROOT_ROUNDING
from .core import Core
from .stoch import MOST_CELLS, Entry, RandomElement, check_cells

_MOST_ENUMERATED = 100_000
_USUAL_SAMPLES = 5000
_USUAL_OUTCOMES = 200
# With more periods, the usual sample has under three branches in some.
_MOST_RANDOM_PERIODS, _MOST_DEEP_SCENARIOS = 7, 20_000
_PROBABILITY_DIGITS = 14


@dataclass(frozen=True, eq=False)
class Realisations:
    """Each entry's values, and each scenario's node in each period between the first and last."""

    values: dict[Entry, np.ndarray]
    probabilities: np.ndarray
    nodes: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class _JointOutcomes:
    """The joint outcomes of elements that are seen together."""

    elements: list[RandomElement]
    values: list[np.ndarray]
    probabilities: np.ndarray

    def labels(self, period: int) -> np.ndarray:
        """Equal for outcomes that cannot yet be told apart in `period`."""
        element = self.elements[0]
        if element.nodes is not None:
            return element.nodes[:, period]
        return np.arange(len(self.probabilities)) * (period >= element.period)


def draw(
    elements: list[RandomElement], core: Core, periods: int, samples: int | None, seed: int
) -> Realisations:
    """At most `samples` scenarios: each period's outcomes, or a sample of them, crossed."""
    # A listed tree stays whole: a sample of its paths would tell each node its future.
    trees = [_enumerated([element]) for element in elements if element.nodes is not None]
    groups, unasked = _by_period(elements), samples is None
    sizes = [math.prod(element.size for element in group) for group in groups]
    leaves = len(trees[0].probabilities) if trees else 1
    width = max(sum(len(element.entries) for element in elements), periods)
    total = math.prod(sizes) * leaves
    if samples is None:
        listed = max(len(element.outcomes) for element in elements)
        small = total <= max(listed, min(_MOST_ENUMERATED, MOST_CELLS // width))
        samples = int(total) if small else _USUAL_SAMPLES
    if unasked and len(groups) > _MOST_RANDOM_PERIODS and total > _MOST_DEEP_SCENARIOS:
        raise DataError(
            f"The problem has {len(groups)} random periods and {_worded(total)}. That tree is too "
            "large to solve, and a sample of it would hardly branch. Use --sddp, or "
            "read_smps(path, tree=False) with SDDP(process='independent'). To go on with a tree "
            "all the same, give its size with samples= (--samples)."
        )
    check_cells(int(min(samples, total)), width, "Ask for fewer, with samples= (--samples).")
    counts = _branching(sizes, leaves, samples)
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):  # An overflow is refused below.
        parts = trees + [
            _enumerated(group) if count == size else _latin_hypercube(group, count, rng)
            for group, size, count in zip(groups, sizes, counts, strict=True)
        ]
        if periods > 2:
            parts[len(trees) :] = map(_without_repeats, parts[len(trees) :])
        choices, joint = _product([part.probabilities for part in parts])
        drawn = _realised(parts, choices, joint, elements, core, periods)
    if counts != sizes:
        _tell_of_sample(total, len(drawn.probabilities), counts, seed)
    elif leaves > samples:
        notice(f"All {leaves:,} scenarios are kept, since a sample of a tree's paths is no tree.")
    return drawn


def side_by_side(
    elements: list[RandomElement], core: Core, periods: int, samples: int | None, seed: int
) -> Realisations:
    """Few rows, in which each period has its outcomes, or `samples` of them, with their chances."""
    rng, most, parts = np.random.default_rng(seed), samples or _USUAL_OUTCOMES, []
    with np.errstate(all="ignore"):  # An overflow is refused below.
        for group in _by_period(elements):
            listed = math.prod(element.size for element in group) <= most
            parts.append(_enumerated(group) if listed else _latin_hypercube(group, most, rng))
            if not listed:
                notice(
                    f"A period with over {most:,} outcomes has that many drawn by Latin hypercube, "
                    f"with seed {seed}. Set their number with samples= (--samples).",
                    SampleNotice,
                )
        # A row ends wherever an outcome of some period does, along the cumulative probability.
        reached = [np.cumsum(part.probabilities) / part.probabilities.sum() for part in parts]
        ends = np.unique(np.concatenate([[0], *reached]).round(_PROBABILITY_DIGITS))
        choices = [np.searchsorted(own, (ends[1:] + ends[:-1]) / 2) for own in reached]
        return _realised(parts, choices, np.diff(ends), elements, core, periods)


def _by_period(elements: list[RandomElement]) -> list[list[RandomElement]]:
    """The elements that list no tree, in groups that are seen together."""
    groups: dict[int, list[RandomElement]] = {}
    for element in sorted(elements, key=lambda element: element.period):
        if element.nodes is None:
            groups.setdefault(element.period, []).append(element)
    return list(groups.values())


def _branching(sizes: list[float], leaves: int, samples: int) -> list[int]:
    """As even a number of branches in each period as their sizes and `samples` allow."""
    least = math.prod(int(min(size, 2)) for size in sizes) * leaves
    if len(sizes) + (leaves > 1) > 1 and samples < least:
        raise DataError(
            f"A tree that branches in every random period has at least {least:,} scenarios, "
            f"not {samples:,}. Pass {option('samples', least)}, or use fewer periods."
        )
    counts, room = [1] * len(sizes), max(1, samples // leaves)
    # Small and late periods go first, and leave what they do not use to the others.
    order = sorted(range(len(sizes)), key=lambda k: (sizes[k], -k))
    if math.prod(sizes) <= room:
        return [int(size) for size in sizes]
    for done, k in enumerate(order):
        counts[k] = int(min(sizes[k], room ** (1 / (len(order) - done)) + ROOT_ROUNDING))
        room //= counts[k]
    return counts


def _product(factors: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """The Cartesian product: each factor's outcome (the last runs fastest), and the probability."""
    rows = np.arange(math.prod(map(len, factors)))
    choices, joint, stride = [], np.ones(len(rows)), len(rows)
    for factor in factors:
        stride //= len(factor)
        choices.append(rows // stride % len(factor))
        joint *= factor[choices[-1]]
    return choices, joint


def _enumerated(elements: list[RandomElement]) -> _JointOutcomes:
    choices, joint = _product([element.probabilities for element in elements])
    values = [element.outcomes[choice] for element, choice in zip(elements, choices, strict=True)]
    return _JointOutcomes(elements, values, joint)


def _latin_hypercube(
    elements: list[RandomElement], count: int, rng: np.random.Generator
) -> _JointOutcomes:
    values = [
        element.at((rng.permutation(count) + rng.random(count)) / count) for element in elements
    ]
    return _JointOutcomes(elements, values, np.full(count, 1 / count))


def _without_repeats(part: _JointOutcomes) -> _JointOutcomes:
    """Equal branches have equal futures, so one node serves for them all."""
    firsts, group = distinct_rows(pd.DataFrame(np.hstack(part.values)))
    values = [values[firsts] for values in part.values]
    return _JointOutcomes(part.elements, values, np.bincount(group, part.probabilities))


def _realised(
    parts: list[_JointOutcomes],
    choices: list[np.ndarray],
    joint: np.ndarray,
    elements: list[RandomElement],
    core: Core,
    periods: int,
) -> Realisations:
    """Each row's `choices` of the parts' outcomes, applied to the core's values."""
    choices, joint = [choice[joint > 0] for choice in choices], joint[joint > 0]
    nodes, node = [], np.zeros(len(joint), dtype=np.int64)
    for period in range(1, periods - 1):
        for part, choice in zip(parts, choices, strict=True):
            labels = part.labels(period)[choice]
            node = pd.factorize(node * (labels.max() + 1) + labels)[0]
        nodes.append(node)
    draws = {
        element: values[choice]
        for part, choice in zip(parts, choices, strict=True)
        for element, values in zip(part.elements, part.values, strict=True)
    }
    columns: dict[Entry, np.ndarray] = {}
    for element in elements:
        for entry, column in zip(element.entries, draws[element].T, strict=True):
            if element.how != "REPLACE":
                before = columns.get(entry, entry.in_core(core))
                column = before + column if element.how == "ADD" else before * column
            if not np.isfinite(column).all():
                raise element.line.error(f"{entry.name} overflows. Scale its numbers down.")
            columns[entry] = column
    return Realisations(columns, joint / joint.sum(), nodes)


def _worded(total: float) -> str:
    if math.isinf(total):
        return "too many scenarios to list"
    return f"{total:,.0f} scenarios" if total < 1e12 else f"{total:.1e} scenarios"


def _tell_of_sample(total: float, rows: int, counts: list[int], seed: int) -> None:
    tree = (
        f", as a tree that branches at most {' by '.join(map(str, counts))}"
        if len(counts) > 1
        else ""
    )
    notice(
        f"The problem has {_worded(total)}, so {rows:,} are drawn by Latin hypercube with seed "
        f"{seed}{tree}. Results hold for this sample. Set its size with samples= (--samples).",
        SampleNotice,
    )
