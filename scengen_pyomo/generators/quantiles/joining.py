"""`from_quantiles`: joint scenarios from each column's quantiles and a dependence."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...data.families import by_column, families, resolved, spelt_key, split_name
from ...data.table import Kinds, as_frame, require_column
from ...files.opening import opened
from ...scenarios import ScenarioSet
from ...support.errors import DataError, check_count, counted, listing, notice
from ...support.output import restores_filters
from ...support.runtime import require_memory
from ..copula.target import Gaussian, Student, copula_sample
from .curve import quantile_curves
from .layouts import UNNAMED, quantile_table

_ROWS = 1_024  # A power of 2, as Sobol points need.
_MOST_ERRORS = 5_000
_FEWEST_ERRORS = 5
_BYTES_PER_COLUMN = 400_000


@restores_filters
def from_quantiles(
    quantiles: Any,
    dependence: Any = None,
    *,
    kinds: Kinds | None = None,
    seed: int = 0,
    family: str | None = None,
) -> ScenarioSet:
    """Turn a quantile forecast into about a thousand equally likely joint scenarios.

    Args:
        quantiles: A table or a file's path, with a line for each uncertain column and a column for
            each level: 0.1, "P10", "q10" or "10%". The forecasts of statsforecast, Prophet and
            Chronos are taken as they come, and so is a long table with a column of levels.
        dependence: How the columns move together. It is "independent", a `Gaussian`, a `Student`,
            or a table of past errors (what came, less the forecast) with the uncertain columns. The
            scenarios take the ranks of that table's rows, which is the Schaake shuffle. By default
            the columns are independent, with a notice.
        kinds: By column, "integer" or "continuous". By default a column is integer if all its
            quantiles are whole numbers.
        seed: The random seed. The same seed gives the same result.
        family: A name for the quantity. With "demand", the line `bun` becomes `demand[bun]`.

    Returns:
        Scenarios whose columns have the given quantiles.

    Examples:
        >>> forecast = pd.DataFrame({"P10": [80, 5], "P50": [100, 9], "P90": [130, 15]})
        >>> scenarios = sg.from_quantiles(forecast.set_axis(["bun", "tart"]), sg.Gaussian(0.6))
        >>> scenarios.values.median().to_dict()
        {'bun': 100.0, 'tart': 9.0}
    """
    check_count("seed", seed, least=0)
    table, rng = quantile_table(quantiles, family), np.random.default_rng(seed)
    require_memory(
        _BYTES_PER_COLUMN * len(table),
        f"Making scenarios of {len(table):,} columns",
        "Keep only the lines of the period to decide.",
    )
    if dependence is None and len(table) > 1:
        notice(
            f"No dependence is given, so the {len(table):,} columns are taken as independent. If "
            "they err together, the scenarios understate the risk of their total, and a shared "
            "stock or capacity comes out too small. Give past errors as dependence= "
            "(--dependence), or say 'independent'."
        )
    dependence = "independent" if dependence is None else dependence
    independent = isinstance(dependence, str) and dependence == "independent"
    if independent or isinstance(dependence, Gaussian | Student):
        sample = copula_sample(dependence, list(table.index), rng)[:_ROWS]
    else:
        errors = _past_errors(dependence, list(table.index), family)
        if family is None:
            table = table.set_axis(_spelt_as(list(errors.columns), table.index))
        sample = np.tile(errors.to_numpy(float), (-(-_ROWS // len(errors)), 1))
    kinds = by_column(kinds or {}, table.index)
    for name in kinds:
        require_column(name, table.index)
    levels, columns = (np.arange(len(sample)) + 0.5) / len(sample), {}
    for (name, curve), cells in zip(quantile_curves(table, kinds).items(), sample.T, strict=True):
        ranks = np.argsort(np.lexsort((rng.random(len(cells)), cells)))  # Ties in a random order.
        columns[name] = curve.ppf(levels)[ranks]
    return ScenarioSet(pd.DataFrame(columns))


def _spelt_as(names: list[Hashable], own: pd.Index) -> pd.Index:
    """`names`, each in the spelling of its place in `own` if that is all that differs."""
    spelt = [resolved([name], [other])[0] for name, other in zip(names, own, strict=True)]
    return pd.Index(spelt, dtype=object, tupleize_cols=False)


def _past_errors(given: Any, names: list[Hashable], family: str | None) -> pd.DataFrame:
    """The latest whole rows of errors, with a column for each of `names`."""
    frame = as_frame(opened(given))
    if isinstance(given, np.ndarray) and frame.shape[1] == len(names):
        frame = frame.set_axis(names, axis=1)
    any_family = family is not None or is_unnamed(names)
    if (columns := matching_columns(names, frame.columns, any_family)) is None:
        raise DataError(
            f"The past errors have no column {listing((n for n in names if n not in frame), 4)}. "
            f"They need one for each line of the forecast, and have {listing(frame.columns, 4)}."
        )
    frame = frame[columns]
    errors = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    if len(wrong := frame.columns[(errors.isna() & frame.notna()).any()]):
        raise DataError(f"The past errors of {wrong[0]!r} must be numbers. Correct that column.")
    errors = errors.dropna()
    if len(errors) < _FEWEST_ERRORS:
        raise DataError(
            f"The past errors have {counted(len(errors), 'row')} without an empty cell, and a "
            f"dependence takes at least {_FEWEST_ERRORS}. Give more, or a Gaussian dependence."
        )
    if len(errors) < len(frame):
        notice(f"Left out {counted(len(frame) - len(errors), 'row')} of errors with empty cells.")
    return errors.tail(_MOST_ERRORS)


def is_unnamed(forecast: Iterable[Hashable]) -> bool:
    """Whether a forecast's columns have no family name of their own."""
    return set(families(forecast)) <= {UNNAMED}


def matching_columns(
    names: list[Hashable], columns: pd.Index, any_family: bool
) -> list[Hashable] | None:
    """The column for each name, whatever its case and accents, or None if one is lacking.

    Where no name is a column, the keys decide: `bun` and `sold[bun]` stand for each other. The
    members of two families, such as `y[0]` and `load[0]`, do so only with `any_family`.
    """
    by_text: dict[Any, Hashable] = {str(column): column for column in columns}
    keys, groups = resolved(map(str, names), by_text), [by_text]
    if not any(key in by_text for key in keys):
        keys = [_key(name) for name in names]
        groups = [{_key(column): column for column in columns if not split_name(column)}]
        if any_family or not families(names):
            groups += families(columns).values()
    found = [[members.get(key) for key in resolved(keys, members)] for members in groups]
    fitting = [one for one in found if None not in one and len(set(one)) == len(names)]
    return fitting[0] if len(fitting) == 1 else None


def _key(name: Hashable) -> Any:
    parts = split_name(name)
    return parts[1] if parts else spelt_key(str(name))
