"""Flags that the commands share, and their types."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click

from ..reduction.methods import METHODS

_INNER_COMMA = "\uffff"  # Not a character, so no name holds it.


class Listed(click.ParamType):
    """Values with commas between them. One that holds a comma goes in double quotes."""

    name = "a,b,..."

    def __init__(self, item: click.ParamType = click.STRING) -> None:
        self._item = item

    def convert(self, value: Any, param: Any, ctx: Any) -> list[Any]:
        cells = split_list(value) if isinstance(value, str) else value
        return [self._item.convert(cell, param, ctx) for cell in cells]


def split_list(text: str) -> list[str]:
    """Commas between brackets, as in demand[north,fish], do not split."""
    masked = re.sub(r"\[[^\[\]]*\]", lambda keys: keys[0].replace(",", _INNER_COMMA), text)
    cells = next(csv.reader([masked], skipinitialspace=True))
    return [cell.replace(_INNER_COMMA, ",") for cell in cells]


class _Share(click.ParamType):
    name = "share"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        text = str(value).strip()
        try:
            share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        except ValueError:
            share = -1
        if not 0 <= share < 1:
            self.fail(f"{value!r} is not a share below 1. Write 0.01 or 1%.", param, ctx)
        return share


class _Count(click.ParamType):
    name = "count"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        if not (str(value).strip().isdecimal() and int(value) >= 1):
            self.fail(f"a count must be a whole number of at least 1, not {value}.", param, ctx)
        return int(value)


SHARE, COUNT = _Share(), _Count()
AMOUNT = click.FloatRange(0, min_open=True)
METHOD = click.Choice(list(METHODS))

seed_flag = click.option("--seed", type=int, default=0, help="The same seed gives the same result.")
_SOLVER_FLAGS = (
    click.option("--solver", metavar="NAME", help="A Pyomo solver, in place of the model's."),
    click.option(
        "--compilation",
        type=click.Choice(["auto", "learn", "off"]),
        help="learn: a few builds serve all rows, if the model's numbers are affine in the cells. "
        "off: the plain path, on which Pyomo builds each row and the solver gets it unscaled.",
    ),
)
on_average_flag = click.option(
    "--on-average", type=Listed(), help="Constraints that hold in expectation, not in each row."
)
_RISK_FLAGS = (
    click.option("--cvar-weight", type=float, help="Add this multiple of CVaR to the objective."),
    click.option("--cvar-level", type=SHARE, help="CVaR's level.  [default: 95%]"),
    click.option("--mean-weight", type=float, help="The mean's weight beside CVaR.  [default: 1]"),
    click.option("--worst-case", is_flag=True, help="Optimise the worst row's objective."),
)
pin_flag = click.option(
    "--pin",
    multiple=True,
    metavar="ROW|COLUMN=VALUE",
    help="Keep a row among the scenarios, such as 45 (counted from 1) or date=2013-02-08.",
)
given_flag = click.option(
    "--given",
    multiple=True,
    metavar="COLUMN=VALUE|FILE",
    help="What is known of the coming period, such as date=2024-05-01, or a file that holds it.",
)
holidays_flag = click.option(
    "--holidays",
    metavar="COUNTRY|DATES|FILE",
    help="Learn the effect of holidays: US, DE-BY, dates with commas between them, or a file.",
)
_QUANTILE_FLAGS = (
    click.option(
        "--quantiles",
        "--from-quantiles",
        "quantiles",
        is_flag=True,
        default=None,
        help="DATA is a quantile forecast, with columns such as P10, 0.1 or lo-80.",
    ),
    click.option(
        "--dependence",
        metavar="FILE|NUMBER|independent",
        help="How the columns of --quantiles move together: past errors, or one correlation.",
    ),
    click.option("--family", metavar="NAME", help="Name the --quantiles' items as in NAME[bun]."),
)
_DATA_FLAGS = (
    click.option(
        "--missing",
        type=click.Choice(["error", "drop", "fill", "keep"]),
        default="error",
        help="Refuse empty cells, drop their rows, fill them, or keep them as a state.",
    ),
    click.option("--weights", metavar="COLUMN", help="Row weights.  [default: probability]"),
    click.option("--columns", type=Listed(), help="Use only these columns."),
    click.option("--drop", type=Listed(), multiple=True, help="Leave out these columns."),
    click.option(
        "--kind",
        multiple=True,
        metavar="COLUMN=KIND",
        help="A column's kind: flag, integer, ordered, label, continuous or constant. Or its "
        "labels in order, as in low,high.",
    ),
    click.option(
        "--pivot",
        type=Listed(),
        help="A long table's period, item and quantity. Join several with +: date,store+item,sold. "
        "Without a quantity, the lines are counted.",
    ),
    click.option(
        "--absent",
        type=click.Choice(["0", "missing"]),
        help="What no line means in a long table.  [default: 0, except on closed days]",
    ),
    click.option(
        "--transpose", is_flag=True, default=None, help="The periods run across, the items down."
    ),
    click.option(
        "--fold",
        type=click.Choice(["day", "week", "month", "year"]),
        help="Reshape a time series into a row for each such period.",
    ),
    click.option(
        "--how",
        type=click.Choice(["mean", "sum"]),
        help="Whether --fold averages or adds up within a step.  [default: mean]",
    ),
    click.option(
        "--time", metavar="COLUMN", help="The column of dates. With --fold, also date,hour."
    ),
    click.option("--step", metavar="LENGTH", help="The steps of --fold, as in 1h or month."),
    click.option("--zone", metavar="NAME", help="The time zone of --fold, as in Europe/Berlin."),
)
_SPELLING_FLAGS = (
    click.option("--sheet", help="A workbook's sheet, a file in a zip, or a JSON key."),
    click.option("--encoding", help="The text's encoding, such as utf-8 or cp1250."),
    click.option("--sep", help="The character between cells, or tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--header", type=int, metavar="LINE", help="The header's line; 0 if none."),
    click.option("--names", type=Listed(), help="Column names, in place of the header's."),
    click.option("--skip", type=Listed(COUNT), multiple=True, help="Lines to leave out."),
    click.option("--na", type=Listed(), multiple=True, help="Words or codes for an empty cell."),
    click.option(
        "--totals",
        type=click.Choice(["error", "drop", "keep"]),
        default="error",
        help="What to do with a row that looks like a total.",
    ),
)


def _with_flags(flags: Sequence[Any], command: Callable[..., Any]) -> Callable[..., Any]:
    for flag in reversed(flags):
        command = flag(command)
    return command


data_flags = partial(_with_flags, (*_DATA_FLAGS, *_SPELLING_FLAGS))
spelling_flags = partial(_with_flags, _SPELLING_FLAGS)
risk_flags = partial(_with_flags, _RISK_FLAGS)
solver_flags = partial(_with_flags, _SOLVER_FLAGS)
quantile_flags = partial(_with_flags, _QUANTILE_FLAGS)
