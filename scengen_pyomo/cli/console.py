"""The command's process: the result goes to standard output, and all else to standard error."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from types import ModuleType
from typing import Any

import click

from ..support.errors import Notice, ScengenError
from ..support.output import descriptor_sent_to
from ..support.runtime import collect_less_often
from .help import HeadedHelp

DEBUG = "SCENGEN_DEBUG"


class Command(HeadedHelp):
    """A command whose function returns its result, as text or bytes."""

    def invoke(self, ctx: click.Context) -> None:
        collect_less_often()
        if ctx.params.get("model"):
            _import_pyomo_quickly()
        try:
            # A model file may print.
            with _notices(), descriptor_sent_to(2), redirect_stdout(sys.stderr):
                result = super().invoke(ctx)
        except (click.ClickException, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get(DEBUG):
                raise
            raise click.ClickException(_worded(error)) from None
        if isinstance(result, str):
            result = result.encode(sys.stdout.encoding or "utf-8", errors="backslashreplace")
        try:
            click.echo(result, nl=False)
        except BrokenPipeError:
            raise
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Or Python tries again as it exits.
            raise click.ClickException(f"Cannot write the result: {error.strerror}.") from None


def _import_pyomo_quickly() -> None:
    """Keep Pyomo from loading scipy.stats, a third of the start. scipy does so on first use.

    It takes stand-in modules for a moment, so only the command, which owns its process, does this.
    """
    unused = {"scipy.stats", "scipy.integrate"} - sys.modules.keys()
    if "pyomo" in sys.modules:
        return
    import_module("scipy")
    sys.modules.update({name: ModuleType(name) for name in unused})
    try:
        import_module("pyomo.common.dependencies")
    finally:
        for name in unused:
            del sys.modules[name]


def _worded(error: Exception) -> str:
    if isinstance(error, ScengenError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows, columns or scenarios."
    return f"Unexpected {type(error).__name__}: {error}. Set {DEBUG}=1 to see where."


@contextmanager
def _notices() -> Iterator[None]:
    """Print each notice and warning once, on one rank."""
    from ..support.parallel import world

    workers, seen = world(), set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in seen and workers.is_root:
            seen.add(str(message))
            kind = "Note" if issubclass(category, Notice) else "Warning"
            click.echo(f"{kind}: {message}", err=True)

    with warnings.catch_warnings(action="always", category=Notice):
        warnings.showwarning = show
        yield
