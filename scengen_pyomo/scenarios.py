"""A set of scenarios with probabilities."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
import pandas as pd

from .data.table import PROBABILITY, as_frame, as_table, checked_weights, probability_column
from .files.opening import open_table, opened
from .support.errors import DataError, ModelError, check_choice
from .support.tolerances import SUM_ROUNDING, TYPED_PROBABILITY_SUM

if TYPE_CHECKING:
    from .data.fit import Fit


class _Creating(Protocol):
    """A `Problem`."""

    def _creator(self, scenarios: ScenarioSet) -> Callable[..., Any]: ...
    def _steps(self, frame: pd.DataFrame) -> list[list[Hashable]]: ...


class ScenarioSet:
    """A table of scenarios, one in each row, with their probabilities.

    Args:
        frame: The scenarios, as a DataFrame, a 2-D array or a file's path.
        probabilities: Positive numbers that sum to 1. By default those in the frame's `probability`
            column, and equal where it has none.
        missing: "error" refuses missing cells. "keep" allows them, and `build` gets None there.

    Examples:
        >>> scenarios = sg.ScenarioSet(pd.DataFrame({"demand": [10, 30]}), [0.75, 0.25])
        >>> scenarios.to_frame()
           demand  probability
        0      10         0.75
        1      30         0.25
    """

    _method: str | None = None  # The method that "auto" chose, where it made the set.

    def __init__(
        self, frame: Any, probabilities: Any = None, *, missing: Literal["error", "keep"] = "error"
    ) -> None:
        check_choice("missing", missing, ("error", "keep"))
        frame = as_frame(opened(frame))
        column = probability_column(frame.columns.tolist())
        if column is not None:
            if probabilities is not None:
                raise DataError(f"Probabilities were given twice. Drop the {column!r} column.")
            probabilities, frame = frame[column], as_frame(frame.drop(columns=[column]))
        if probabilities is None:
            probabilities = np.full(len(frame), 1 / len(frame))
        self._probabilities = _checked(probabilities, frame.index)
        table = as_table(frame, missing="keep")
        if table.has_missing and missing == "error":
            row, place = np.argwhere(frame.isna().to_numpy())[0]
            raise DataError(
                f"Scenario {row + 1} has a missing cell in column {frame.columns[place]!r}. Fill "
                "it in, or pass missing='keep' if the model expects None there."
            )
        self._values = table.frame.reset_index(drop=True)

    @property
    def values(self) -> pd.DataFrame:
        """The scenarios, with the data's columns and dtypes."""
        return self._values

    @property
    def probabilities(self) -> np.ndarray:
        """One positive number a scenario, summing to 1. Read-only."""
        return self._probabilities

    @property
    def names(self) -> list[str]:
        """The scenario names that mpi-sppy takes: scen0, scen1 and so on."""
        return [f"scen{index}" for index in range(len(self))]

    def creator(self, problem: _Creating) -> Callable[..., Any]:
        """Make a scenario creator for mpi-sppy, which builds a fresh model for each of `names`.

        On a tree the names go to the rows depth first, and the creator's `all_nodenames` is what
        mpi-sppy's classes take by that name.

        Args:
            problem: The model, as a `Problem`.
        """
        if not hasattr(problem, "_creator"):
            raise ModelError("creator() takes a Problem, as in Problem(build, first_stage=[...]).")
        return problem._creator(self)

    def with_probabilities(self, probabilities: Any) -> ScenarioSet:
        """Make a set of the same scenarios with other probabilities.

        Args:
            probabilities: A positive number for each scenario. They must sum to 1.
        """
        return ScenarioSet(self._values, probabilities, missing="keep")

    def fit(self, data: Any, *, weights: Any = None) -> Fit:
        """Measure how well these scenarios match the data's marginals, means and correlations.

        Args:
            data: The table, with a row for each observation. It is a DataFrame, a 2-D array, a
                `ScenarioSet` or a file's path.
            weights: A weight for each row, or the name of the column that holds them. By default a
                column named `probability` is used, and without one the rows weigh the same.
        """
        from .data.fit import measure_fit

        return measure_fit(
            as_table(self, missing="keep"), open_table(data, weights, missing="keep")
        )

    def plot(self, problem: _Creating, data: Any = None) -> Any:
        """Draw the scenario tree that these paths form, as a matplotlib Figure.

        It shows each indexed column as a fan of paths, and then the tree's nodes.

        Args:
            problem: The `Problem`, whose `later_stages` say when each column becomes known.
            data: A table of paths to draw behind the tree, such as the one that it was made from.
        """
        from .report.trees import tree_figure

        if not hasattr(problem, "_steps"):
            raise ModelError("plot() takes the Problem, as in tree.plot(problem, data).")
        steps = [names for names in problem._steps(self._values) if names]
        rows = None if data is None else open_table(data, missing="keep").frame
        return tree_figure((self._values, self._probabilities), steps, rows)

    def to_frame(self) -> pd.DataFrame:
        """The scenarios with a last column `probability`."""
        probabilities = pd.DataFrame({PROBABILITY: self._probabilities})
        return pd.concat([self._values, probabilities], axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the scenarios and their probabilities to a file, whole or not at all.

        `ScenarioSet(read_table(path))` reads it back.

        Args:
            path: A name that ends in .csv, .tsv, .xlsx or .parquet.
        """
        from .files.writing import write_table

        write_table(self.to_frame(), path)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"ScenarioSet of {len(self)} scenarios\n{self.to_frame()!r}"

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(max_rows=30, max_cols=30)
        return f"<p>ScenarioSet of {len(self)} scenarios</p>{table}"


def _checked(probabilities: Any, rows: pd.Index) -> np.ndarray:
    values = checked_weights(probabilities, rows, "probabilities")
    if not values.all():
        raise DataError(
            f"The probabilities must be positive, but row {np.argmin(values) + 1} has 0. "
            "Drop it: a scenario of probability zero would still constrain the model."
        )
    if abs(values.sum() - 1) > TYPED_PROBABILITY_SUM:
        raise DataError(
            f"The probabilities sum to {values.sum():g}, not 1. Divide them by their sum."
        )
    if (
        abs(values.sum() - 1) > SUM_ROUNDING
    ):  # Otherwise a saved set would not read back bit for bit.
        values /= values.sum()
    values.flags.writeable = False
    return values
