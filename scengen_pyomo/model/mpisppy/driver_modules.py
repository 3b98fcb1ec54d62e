"""Modules written for mpi-sppy's generic driver, and their flags."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from typing import Any

from ...scenarios import ScenarioSet
from ...support.errors import ModelError, ScengenError, notice
from ..problem import Problem
from ..source import user_code_error
from .adapter import adapt
from .imports import sppy

# With these the driver would solve another problem than the module's own.
_REFUSED = {
    "cvar": "Use this package's own CVaR option.",
    **dict.fromkeys(
        ("cc_indicator_var", "admm", "stoch_admm"), "Solve such a model with mpi-sppy itself."
    ),
    **dict.fromkeys(
        ("unpickle_scenarios_dir", "unpickle_bundles_dir", "scenarios_per_bundle"),
        "Leave it out: each scenario is built by scenario_creator.",
    ),
}


def is_driver_module(module: Any) -> bool:
    return hasattr(module, "scenario_creator") or hasattr(module, "get_mpisppy_helper_object")


def from_driver_module(
    module: Any, file: str, arguments: Sequence[str]
) -> tuple[Problem, ScenarioSet]:
    """Call the module's functions in the order in which the driver does."""
    if isinstance(arguments, str):
        raise ScengenError("arguments must be a list, as in ['--num-scens', '50'].")
    if hasattr(module, "consensus_vars_creator"):
        raise ModelError(
            f"{file} is written for ADMM, which needs a probability for each variable. That is "
            "not supported. Solve it with mpi-sppy itself."
        )
    _require(module, file, ["inparser_adder"])
    cfg, flags = _configuration(module, file, arguments)
    hint = f"Check its flags, given by --module-args. {flags}"
    if hasattr(module, "get_mpisppy_helper_object"):
        module = _call(f"{file}'s helper object", hint, module.get_mpisppy_helper_object, cfg)
    _require(module, file, ["scenario_creator", "scenario_names_creator", "kw_creator"])
    keywords = _call(f"{file}'s kw_creator", hint, lambda: dict(module.kw_creator(cfg) or {}))
    name_lists = sppy("generic.parsing").name_lists
    names, _ = _call(f"{file}'s scenario_names_creator", hint, name_lists, module, cfg)
    return adapt(module.scenario_creator, names, keywords)


def _require(module: Any, file: str, functions: list[str]) -> None:
    if lacking := [name for name in functions if not callable(getattr(module, name, None))]:
        raise ModelError(
            f"{file} lacks {' and '.join(lacking)}, which mpi-sppy's driver calls. Add what is "
            "missing, or call sg.from_mpisppy(scenario_creator, names) from Python."
        )


def _call(what: str, hint: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        raise ModelError(f"{str(user_code_error(what, error)).rstrip('. ')}. {hint}") from error


def _configuration(module: Any, file: str, arguments: Sequence[str]) -> tuple[Any, str]:
    """The driver's Config, any entry of which a module may read, and a sentence on its flags."""
    parsing, drivers = sppy("generic.parsing"), sppy("utils.config").Config()
    parsing.add_decomp_args(drivers)
    drivers.EF_base()
    drivers.mip_options()
    own: list[str] = []

    def add_flags(cfg: Any) -> None:
        before = set(cfg)
        module.inparser_adder(cfg)
        own.extend(name for name in cfg if name not in before and name not in drivers)

    def flags() -> str:
        return f"Its own flags are {_spelt(own)}." if own else "It has no flags of its own."

    # The driver's parser reads sys.argv, and reports a mistake by printing it and exiting.
    argv, sys.argv, printed = sys.argv, [file, *map(str, arguments)], io.StringIO()
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(printed):
            cfg = parsing.parse_args(SimpleNamespace(inparser_adder=add_flags))
    except SystemExit:
        reason = printed.getvalue().partition("error: ")[2].strip()
        fault = f"cannot run with these --module-args: {reason}" if reason else "was not run"
        raise ModelError(f"{file} {fault}. {flags()}") from None
    except Exception as error:
        failure = user_code_error(f"Reading the flags of {file}", error)
        raise ModelError(" ".join(str(failure).split())) from error
    finally:
        sys.argv = argv
    for name, cure in _REFUSED.items():
        if cfg.get(name):
            raise ModelError(f"mpi-sppy's {_spelt([name])} is not supported. {cure}")
    given = [value.name() for value in cfg.user_values()]
    if idle := [name for name in given if name in drivers and name != "seed"]:
        notice(
            f"{file} can read {_spelt(idle)}, but mpi-sppy's driver does not run, so such flags "
            "do not steer the solve. Use this package's own options, such as --solver."
        )
    return cfg, flags()


def _spelt(names: Iterable[str]) -> str:
    return ", ".join("--" + name.replace("_", "-") for name in names)
