"""The distribution that scenarios should match: the data's, or given marginals and dependence."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...data.columns import Column, encode
from ...data.marginals import Marginal, from_distribution, is_distribution
from ...data.table import Table, as_table, require_column
from ...support.errors import DataError, ScengenError, check_amount, check_choice
from ...support.runtime import require_memory
from ...support.tolerances import NEGATIVE_EIGENVALUE, NEGLIGIBLE_TAIL
from ..quantiles.curve import QuantileCurve, quantile_curves
from ..quantiles.layouts import quantile_table
from ..quantiles.levels import read_levels

_COPULA_POINTS = 2**13
_BYTES_PER_VALUE = 120


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A Gaussian copula, to give as the `dependence` of a copula method.

    Attributes:
        correlation: A correlation matrix, or one number for every pair of columns.

    Examples:
        >>> margins = {"tea": [1, 2, 3], "cake": [10, 20, 30]}
        >>> method = sg.Copula(margins=margins, dependence=sg.Gaussian(-0.99))
        >>> sg.generate(None, 3, method).values.sort_values("tea")["cake"].tolist()
        [30, 20, 10]
    """

    correlation: Any


@dataclass(frozen=True, eq=False)
class Student:
    """A Student copula, in which extremes come together more often than in a Gaussian one.

    Attributes:
        correlation: A correlation matrix, or one number for every pair of columns.
        df: The degrees of freedom. The fewer they are, the stronger is the tail dependence.

    Examples:
        >>> margins = {"tea": [1, 2, 3], "cake": [10, 20, 30]}
        >>> method = sg.Copula(margins=margins, dependence=sg.Student(0.99, df=3))
        >>> sg.generate(None, 3, method).values.sort_values("tea")["cake"].tolist()
        [10, 20, 30]
    """

    correlation: Any
    df: float = 4

    def __post_init__(self) -> None:
        check_amount("df", self.df)


Dependence = Literal["data", "independent"] | Gaussian | Student


@dataclass(frozen=True, eq=False)
class Target:
    """What the scenarios should look like.

    The ranks follow the copula of `linked`. The values follow the marginals of `columns`, whose
    rows are a sample of the whole target. For plain data the two are the same.
    """

    linked: list[Column]
    columns: list[Column]
    weights: np.ndarray
    has_ready_values: bool


def as_target(
    table: Table | None,
    margins: Mapping[Any, Any] | None,
    dependence: Dependence | None,
    needs_mean: bool,
    size: int,
    rng: np.random.Generator,
) -> Target:
    given = _with_curves(margins or {})
    width = len(given) if table is None else table.frame.shape[1]
    require_memory(
        _BYTES_PER_VALUE * width * size,
        f"Making {size:,} scenarios of {width:,} columns",
        "Ask for fewer scenarios.",
    )
    dependence = dependence or ("independent" if table is None else "data")
    if not isinstance(dependence, Gaussian | Student):
        check_choice("dependence", dependence, ("data", "independent"))
    if table is None and (not given or dependence == "data"):
        raise DataError(
            "There is no data. Pass a table, or give every margin and a dependence other than "
            "'data', as in method=Copula(margins={'demand': scipy.stats.poisson(4)})."
        )
    own = {column.name: column for column in encode(table)} if table is not None else {}
    for name in given if own else ():
        require_column(name, own)
    targets = [
        _given_column(name, given[name], size, needs_mean) if name in given else own[name]
        for name in own or given
    ]
    ready = not all(map(is_distribution, given.values()))
    if table is not None and dependence == "data":
        linked, weights = list(own.values()), table.weights
    else:
        sample = as_table(copula_sample(dependence, [target.name for target in targets], rng))
        linked, weights = encode(sample), sample.weights
    columns = [
        link if link is target else _at_ranks_of(link, target, weights, rng)
        for link, target in zip(linked, targets, strict=True)
    ]
    return Target(linked, columns, weights, ready)


def _with_curves(margins: Mapping[Any, Any]) -> dict[Hashable, Any]:
    """The margins, with a curve in place of each dict or Series of quantiles by level."""
    given = dict(margins)
    for name, margin in margins.items():
        by_level = isinstance(margin, pd.Series) and margin.index.dtype.kind not in "iuM"
        if isinstance(margin, Mapping) or (by_level and len(read_levels(margin.index)) > 1):
            given |= quantile_curves(quantile_table({name: margin}).set_axis([name]), {})
    return given


def _given_column(name: Hashable, given: Any, size: int, needs_mean: bool) -> Column:
    if isinstance(given, QuantileCurve) and given.integer:
        values = given.ppf((np.arange(_COPULA_POINTS) + 0.5) / _COPULA_POINTS)
        return encode(as_table(pd.DataFrame({name: values}), kinds={name: "integer"}))[0]
    if is_distribution(given):
        marginal: Marginal = from_distribution(name, given, size)
        if needs_mean and not isinstance(given, QuantileCurve) and not np.isfinite(given.mean()):
            raise DataError(
                f"The distribution for {name!r} has no finite mean to keep. "
                "Use method=CopulaClassic(margins=...), which takes each band's median."
            )
        return Column(name, marginal, np.empty(0, dtype=np.int32))
    if np.ndim(given) != 1:
        raise DataError(
            f"The margin for {name!r} must be a scipy.stats distribution, quantiles by level or "
            f"a list of values, not {given!r}."
        )
    return encode(as_table(pd.DataFrame({name: given}), kinds={name: "ordered"}))[0]


def _at_ranks_of(
    link: Column, column: Column, weights: np.ndarray, rng: np.random.Generator
) -> Column:
    """The column's quantiles at each row's rank in `link`, with ties in a random order."""
    order = np.lexsort((rng.random(len(weights)), link.codes))
    places = np.empty(len(weights))
    places[order] = np.cumsum(weights[order]) - weights[order] / 2
    return replace(column, codes=column.marginal.level_at(places).astype(np.int32))


def copula_sample(dependence: Any, names: list[Hashable], rng: np.random.Generator) -> np.ndarray:
    """Evenly spread points whose ranks follow the copula."""
    from scipy import stats

    count = len(names)
    uniform = (
        stats.qmc.Sobol(count + 1, rng=rng)
        .random(_COPULA_POINTS)
        .clip(NEGLIGIBLE_TAIL, 1 - NEGLIGIBLE_TAIL)
    )
    if dependence == "independent":
        return uniform[:, :count]
    points = stats.norm.ppf(uniform[:, :count]) @ _factor(dependence.correlation, names)
    if isinstance(dependence, Student):
        points /= np.sqrt(stats.chi2.ppf(uniform[:, count:], dependence.df)).clip(1e-100)
    return points


def _factor(correlation: Any, names: list[Hashable]) -> np.ndarray:
    """The symmetric square root of a correlation matrix, which may be singular."""
    count = len(names)
    if isinstance(correlation, pd.DataFrame):
        for name in names:
            require_column(name, correlation.columns.intersection(correlation.index))
        correlation = correlation.loc[names, names]
    matrix = np.asarray(correlation, dtype=float)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise ScengenError(
            f"The correlation matrix must be {count} by {count}, one row for each column, "
            f"not {matrix.shape}."
        )
    if np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1):
        strengths, axes = np.linalg.eigh(matrix)
        if strengths[0] > -NEGATIVE_EIGENVALUE:
            return (axes * np.sqrt(strengths.clip(0))) @ axes.T
    raise ScengenError(
        "The correlation matrix must be symmetric and positive semidefinite, with ones on its "
        "diagonal. Check its entries."
    )
