"""The `scengen` command. Heavy modules load inside the commands, so that --help is quick."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from .. import __version__
from .console import Command
from .flags import (
    AMOUNT,
    COUNT,
    METHOD,
    SHARE,
    Listed,
    data_flags,
    given_flag,
    holidays_flag,
    on_average_flag,
    pin_flag,
    quantile_flags,
    risk_flags,
    seed_flag,
    solver_flags,
    spelling_flags,
)
from .help import HeadedGroup

_samples_flag = click.option(
    "--samples", type=COUNT, help="The most scenarios to draw from SMPS files."
)
_module_flag = click.option(
    "--module-args", metavar='"FLAGS"', help="The flags of a module for mpi-sppy's driver."
)
_json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_report_flag = click.option(
    "--report",
    type=Listed(),
    multiple=True,
    callback=lambda context, flag, lists: [name for names in lists for name in names],
    help="Variables, named expressions, or constraints for their duals, to show for the rows.",
)


def _case_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    reading = given_flag(holidays_flag(quantile_flags(data_flags(command))))
    return seed_flag(solver_flags(on_average_flag(_samples_flag(_module_flag(reading)))))


def _counts(context: Any, flag: Any, counts: list[int] | None) -> list[int] | None:
    if counts == []:
        raise click.BadParameter("give a count, as in 10, or a tree's branching, as in 4,3,3.")
    return counts


def _size_flag(text: str, *, required: bool) -> Any:
    settings: dict[str, Any] = {"type": Listed(COUNT), "callback": _counts, "required": required}
    text = f"How many scenarios, or a tree's branching, as in 4,3,3. {text}"
    return click.option("-n", "size", metavar="COUNT", help=text, **settings)


@click.group(
    cls=HeadedGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""
    scengen solve models/farmer.py models/data/farmer_yields.csv
    scengen solve --help
    """,
)
@click.version_option(__version__, prog_name="scengen")
def main() -> None:
    """Turn a table of history into a few scenarios, and solve a Pyomo model on them.

    DATA is a CSV, TSV, Excel, Parquet or JSON file, or - for standard input. MODEL is a Python
    file that defines `problem`. SMPS files (PROBLEM.cor) and modules for mpi-sppy's driver bring
    their own scenarios, so they stand for both.
    """


@main.command(
    cls=Command,
    epilog="""
    scengen generate models/data/cancelled_flights.csv -n 10 -o scenarios.csv
    """,
)
@click.argument("data", required=False)
@_size_flag("", required=True)
@click.option(
    "--method", type=METHOD, help="How to make them.  [default: auto with a model, and else copula]"
)
@click.option("--model", metavar="FILE", help="The model, by which to choose scenarios.")
@click.option("--equal-probabilities", is_flag=True, help="Keep copula's probabilities equal.")
@click.option("-o", "--output", metavar="FILE", help="A .csv, .tsv, .xlsx or .parquet file.")
@pin_flag
@_case_flags
def generate(**flags: Any) -> bytes:
    """Make a few scenarios that stand in for all rows of a table.

    DATA is the table. The scenarios have a last column `probability`, and without -o they are
    printed as CSV.
    """
    if not (flags["data"] or flags["model"]):
        raise click.UsageError("Missing argument 'DATA'.")
    from .generating import run

    return run(**flags)


@main.command(
    cls=Command,
    epilog="""
    scengen solve models/standby.py models/data/cancelled_flights.csv -n 10 -o plan.csv
    scengen solve models/data/savings.cor
    """,
)
@click.argument("model")
@click.argument("data", required=False)
@_size_flag("Without it, all the rows.", required=False)
@click.option("--method", type=METHOD, help="How to make them.  [default: auto]")
@click.option("--target-gap", type=SHARE, help="In place of -n, an optimality gap such as 1%.")
@click.option(
    "--auto",
    is_flag=True,
    help="Choose and combine algorithms. This and the next three also work under mpiexec. Without "
    "any of them, the extensive form is solved.",
)
@click.option("--lshaped", is_flag=True, help="Solve by the L-shaped method.")
@click.option("--ph", is_flag=True, help="Solve by progressive hedging.")
@click.option("--sddp", is_flag=True, help="Make a policy for a long horizon, by SDDP.")
@click.option("--nodes", type=COUNT, help="The most nodes in a stage of --sddp.  [default: 20]")
@click.option(
    "--process",
    type=click.Choice(["fitted", "independent", "tree"]),
    help="How the rows become a stochastic process.  [default: fitted, unless they form a tree]",
)
@click.option(
    "--hold-out", type=SHARE, help="The rows kept back to test the policy.  [default: 20%]"
)
@click.option("--policy", metavar="FILE.json", help="Save the policy, for scengen decide.")
@click.option("--rho", type=AMOUNT, help="A fixed penalty weight for --ph. By default it adapts.")
@click.option("--bundles", type=COUNT, help="How many bundles of scenarios --ph solves.")
@click.option("--max-iterations", type=click.IntRange(0), help="The iteration limit of --ph.")
@click.option(
    "--plot",
    metavar="FILE.png",
    help="Draw the convergence, and with --sddp the variables of --report.",
)
@click.option(
    "--gap",
    type=SHARE,
    help="The gap to stop at.  [default: 1e-6; 0.01% with --auto or --lshaped; 0.1% with --ph]",
)
@click.option("--time-limit", type=AMOUNT, help="Seconds for the job, once its files are read.")
@risk_flags
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Save the decision, as .csv, .xlsx or .json. With --sddp, .json is the whole policy.",
)
@_report_flag
@_json_flag
@click.option("--write-model", metavar="FILE", help="Write the extensive form, as .mps or .lp.")
@click.option(
    "--solver-option", multiple=True, metavar="NAME=VALUE", help="Pass an option to the solver."
)
@click.option("--solver-log", is_flag=True, help="Show the solver's log on standard error.")
@pin_flag
@_case_flags
def solve(**flags: Any) -> str:
    """Solve the model on scenarios, and evaluate its decision on all rows.

    MODEL is a Python file that defines `problem`, and DATA is the table. SMPS files and modules for
    mpi-sppy's driver bring their own scenarios, and need no DATA.
    """
    from .solving import run

    return run(**flags)


@main.command(
    cls=Command,
    epilog="""
    scengen solve models/farmer.py models/data/farmer_yields.csv -o plan.csv
    scengen evaluate models/farmer.py models/data/farmer_yields.csv plan.csv --report sold
    """,
)
@click.argument("model")
@click.argument("files", nargs=-1, metavar="[DATA] DECISION")
@_report_flag
@click.option("--cvar-level", type=SHARE, default=0.95, help="CVaR's level.  [default: 95%]")
@click.option("-o", "--output", metavar="FILE", help="A table of each row's objective and report.")
@_json_flag
@_case_flags
def evaluate(files: tuple[str, ...], **flags: Any) -> str:
    """Evaluate a decision on all rows.

    MODEL is a Python file that defines `problem`, and DATA is the table. SMPS files and modules for
    mpi-sppy's driver bring their own scenarios, and need no DATA.

    DECISION is a file from solve -o, or one with lines such as stock,12.
    """
    if len(files) not in (1, 2):
        raise click.UsageError("Give the model, the data and the decision file, in that order.")
    from .evaluating import run

    return run(data=files[0] if len(files) == 2 else None, decision=files[-1], **flags)


@main.command(
    cls=Command,
    epilog="""
    scengen solve models/stocking.py models/data/demand_paths.csv -n 3,2,2 --policy policy.json
    scengen decide models/stocking.py policy.json --given "demand[1]=31"
    """,
)
@click.argument("model")
@click.argument("policy")
@click.argument("seen", required=False)
@click.argument("decided", required=False)
@click.option("--given", multiple=True, metavar="COLUMN=VALUE", help="A value that has been seen.")
@click.option(
    "-o", "--output", metavar="FILE", help="Save all decisions so far, as .csv, .xlsx or .json."
)
@_json_flag
@solver_flags
@_module_flag
@spelling_flags
def decide(**flags: Any) -> str:
    """Give the next stage's decision, by a saved policy.

    MODEL is the Python file that defines `problem`, and POLICY is the file from solve --policy.

    SEEN is a table of one row, with the columns that are known so far. DECIDED has the earlier
    stages' variables, as -o saves them. Without it, the policy's own decisions are assumed.
    """
    from .deciding import run

    return run(**flags)


@main.command(
    cls=Command,
    epilog="""
    scengen compare models/farmer.py models/data/farmer_yields.csv --sizes 1,2 --sets 2
    """,
)
@click.argument("model")
@click.argument("data", required=False)
@click.option(
    "--sizes",
    type=Listed(COUNT),
    default="2,5,10,25",
    show_default=True,
    help="The numbers of scenarios to try.",
)
@click.option(
    "--methods",
    type=Listed(METHOD),
    default="sampling,copula,selection",
    show_default=True,
    help="The methods to compare.",
)
@click.option(
    "--sets",
    type=int,
    default=10,
    show_default=True,
    help="How many scenario sets each method makes at each size.",
)
@click.option(
    "--pool", type=int, default=100, show_default=True, help="How many decisions score the sets."
)
@click.option("--folds", is_flag=True, help="Make each set from its own fold, as the thesis does.")
@click.option("-o", "--output", metavar="DIR", help="Write an HTML page, CSV and images here.")
@risk_flags
@_case_flags
def compare(**flags: Any) -> str:
    """Measure how good each method is at each size, and recommend one.

    MODEL is a Python file that defines `problem`, and DATA is the table. SMPS files and modules for
    mpi-sppy's driver bring their own scenarios, and need no DATA.
    """
    from .comparing import run

    return run(**flags)


@main.command(
    cls=Command,
    epilog="""
    scengen backtest models/standby.py models/data/cancelled_flights.csv --start 2013-12-29
    """,
)
@click.argument("model")
@click.argument("data")
@click.option(
    "--known",
    type=Listed(),
    multiple=True,
    help="The columns that are known when a period is decided.  [default: the dates]",
)
@_size_flag("With later stages, one count is SDDP's nodes.  [default: 10]", required=False)
@click.option("--whole", is_flag=True, help="In place of -n, solve on the whole conditioned table.")
@click.option(
    "--method", type=METHOD, help="How to make the scenarios.  [default: auto, with a small budget]"
)
@click.option(
    "--start",
    default="75%",
    show_default=True,
    metavar="SHARE|ROWS|DATE",
    help="The first period to decide.",
)
@click.option("--ahead", type=COUNT, default=1, help="Decide this many periods ahead.")
@click.option(
    "--carry",
    multiple=True,
    metavar="COLUMN=VARIABLE",
    help="Fill this column from a variable of the period before.",
)
@click.option(
    "--initial",
    multiple=True,
    metavar="COLUMN=VALUE",
    help="A carried column's value in the first period.",
)
@click.option("--refit", type=COUNT, help="The number of periods between fits of the forecast.")
@holidays_flag
@click.option(
    "--forecaster",
    metavar="FILE.py[:NAME]",
    help="Set your own function forecaster(history, given) beside the built-in one.",
)
@risk_flags
@on_average_flag
@click.option("-o", "--output", metavar="DIR", help="Write an HTML page, CSV and images here.")
@_json_flag
@seed_flag
@solver_flags
@data_flags
def backtest(**flags: Any) -> str:
    """Decide each period from the past alone, and show what that would have saved.

    MODEL is a Python file that defines `problem`. DATA is the history, with a row for each period.
    """
    from .backtesting import run

    return run(**flags)
