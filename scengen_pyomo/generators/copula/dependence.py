"""Links between columns that the caller gives in place of the data's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from ...support.errors import check_amount


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A Gaussian copula. `correlation` is a matrix, or one number for every pair of columns."""

    correlation: Any


@dataclass(frozen=True, eq=False)
class Student:
    """A Student copula with `df` degrees of freedom, whose extremes come together more often."""

    correlation: Any
    df: float = 4

    def __post_init__(self) -> None:
        check_amount("df", self.df)


Dependence = Literal["data", "independent"] | Gaussian | Student
