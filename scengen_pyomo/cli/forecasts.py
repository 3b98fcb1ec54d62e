"""The flags that bring in what a user has already: quantiles, a forecaster, and holidays."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import pandas as pd

from ..files.reading import read_table
from ..scenarios import ScenarioSet
from ..support.errors import DataError, ModelError, ScengenError
from .flags import split_list

_DEFAULT_FUNCTION = "forecaster"


def holidays_from_flag(text: str | None) -> Any:
    """`--holidays` as `condition` takes it: a code, or the dates in the text or in a file."""
    if text is None:
        return None
    if not os.path.isfile(text):
        if re.search(r"\.[A-Za-z]+$", text):
            raise DataError(f"There is no file {text!r} of holidays. Check its path.")
        return split_list(text) if "," in text else text
    from ..forecasting.dates import date_columns

    for header in (0, None):  # A bare list has none, and its first date must not be lost.
        table = read_table(text, header=header, set_aside=False)
        if dated := date_columns(table.head(1), table.columns):
            return table[dated[0]].dropna()
    raise DataError(f"{text} has no column of dates. Give each holiday a line, as in 2024-12-25.")


def quantile_scenarios(frame: pd.DataFrame, dependence: str | None, **options: Any) -> ScenarioSet:
    """`from_quantiles`, where `--dependence` is a word, one correlation or a file's path."""
    from ..generators.copula.target import Gaussian
    from ..generators.quantiles.joining import from_quantiles

    joining: Any = dependence
    if dependence not in (None, "independent") and not os.path.exists(joining):
        try:
            joining = Gaussian(float(joining))
        except ValueError:
            raise ScengenError(
                "--dependence takes a file of past errors, a correlation such as 0.6, or "
                f"independent. There is no file {dependence!r}."
            ) from None
    return from_quantiles(frame, joining, **options)


def load_forecaster(text: str) -> Callable[[pd.DataFrame, dict[Hashable, Any]], Any]:
    """The function that FILE.py or FILE.py:NAME stands for. Its failures name the user's line."""
    from ..model.loading import run_model_file
    from ..model.source import user_code_error

    named = re.fullmatch(r"(.+):(\w+)", text)
    path, name = named.groups() if named else (text, _DEFAULT_FUNCTION)
    function = getattr(run_model_file(path), name, None)
    if not callable(function):
        raise ModelError(
            f"{Path(path).name} must define a function {name}(history, given). Name another as "
            f"in --forecaster {path}:NAME."
        )

    def forecaster(history: pd.DataFrame, given: dict[Hashable, Any]) -> Any:
        try:
            return function(history, given)
        except ScengenError:
            raise
        except Exception as error:
            raise user_code_error(f"Running {name}", error) from error

    return forecaster
