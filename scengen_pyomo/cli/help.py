"""The layout of --help: flags and commands under headings, and then examples."""

from __future__ import annotations

import inspect

import click

# A command shows the headings for which it has flags, in this order.
FLAG_HEADINGS = {
    "Backtest": "--known --start --ahead --refit --carry --initial --forecaster",
    "Comparison": "--sizes --methods --sets --pool --folds",
    "Scenarios": "-n --whole --target-gap --method --model --equal-probabilities --pin --seed",
    "What is known beforehand": "--given --holidays --quantiles --dependence --family",
    "Algorithm": "--auto --lshaped --ph --sddp --gap --time-limit",
    "Progressive hedging": "--rho --bundles --max-iterations",
    "SDDP": "--nodes --process --hold-out",
    "Risk and service levels": "--cvar-weight --cvar-level --mean-weight --worst-case --on-average",
    "Output": "--output --json --report --policy --plot --write-model",
    "Model and solver": (
        "--solver --solver-option --solver-log --compilation --samples --module-args"
    ),
    "Rows and columns": "--columns --drop --kind --weights --missing --time",
    "Reshaping the table": "--pivot --absent --transpose --fold --how --step --zone",
    "Reading the file": "--sheet --encoding --sep --decimal --header --names --skip --na --totals",
    "Help": "--help --version",
}
COMMAND_HEADINGS = {
    "Commands that make scenarios and decisions": "generate solve decide",
    "Commands that judge them": "evaluate compare backtest",
}
OTHER_FLAGS = "Other options"


class HeadedHelp(click.Command):
    """A command whose help has its flags under headings, and its epilog as examples."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.get_params(ctx) if isinstance(flag, click.Option)]
        sections = {
            heading: [flag for name in names.split() for flag in flags if name in flag.opts]
            for heading, names in FLAG_HEADINGS.items()
        }
        placed = [flag for section in sections.values() for flag in section]
        sections[OTHER_FLAGS] = [flag for flag in flags if flag not in placed]
        for heading, section in sections.items():
            if records := [record for flag in section if (record := flag.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_help_text(ctx, formatter)
        with formatter.section("Examples, from the project's folder"):
            # They are not wrapped, so that each can be copied as one line.
            for line in inspect.cleandoc(self.epilog or "").splitlines():
                formatter.write(" " * formatter.current_indent + line + "\n")

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write nothing, since the examples stand above the long list of flags."""


class HeadedGroup(HeadedHelp, click.Group):
    """The main command, whose help also has its subcommands under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, names in COMMAND_HEADINGS.items():
            summaries = {name: self.commands[name].help or "" for name in names.split()}
            with formatter.section(heading):
                formatter.write_dl(
                    [(name, text.split("\n")[0]) for name, text in summaries.items()]
                )
        super().format_options(ctx, formatter)
