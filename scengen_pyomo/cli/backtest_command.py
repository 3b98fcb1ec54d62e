"""The flags of `scengen backtest`."""

from __future__ import annotations

from typing import Any

import click

from .console import Command
from .flags import COUNT, METHOD, SHARE, Listed, data_flags, seed_flag, solver_flags


@click.command(cls=Command)
@click.argument("model")
@click.argument("data")
@click.option(
    "--known",
    type=Listed(),
    multiple=True,
    help="The columns that are known when a period is decided.  [default: the dates]",
)
@click.option("-n", "size", type=COUNT, help="How many scenarios.  [default: 10]")
@click.option("--whole", is_flag=True, help="In place of -n, solve on the whole conditioned table.")
@click.option("--method", type=METHOD, default="copula", show_default=True)
@click.option(
    "--start",
    default="75%",
    show_default=True,
    metavar="SHARE|ROWS|DATE",
    help="The first period to decide.",
)
@click.option("--ahead", type=COUNT, default=1, help="Decide this many periods ahead.")
@click.option("--refit", type=COUNT, help="Periods between fits.")
@click.option("--cvar-weight", type=float, help="Decide with this multiple of CVaR added.")
@click.option("--cvar-level", type=SHARE, help="CVaR's level.  [default: 95%]")
@click.option("-o", "--output", metavar="DIR", help="Write an HTML page, CSV and images here.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@seed_flag
@solver_flags
@data_flags
def backtest(**flags: Any) -> str:
    """Decide each period from the past alone, and show what that would have saved."""
    from .backtesting import run

    return run(**flags)
