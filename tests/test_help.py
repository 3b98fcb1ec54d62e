"""`help()` and `--help` describe every argument, and their examples run."""

import contextlib
import dataclasses
import doctest
import functools
import inspect
import re
import shlex
import shutil

import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import MODELS
from released_interface import DRIVER_HOOKS

import scengen_pyomo as sg
from scengen_pyomo import driver
from scengen_pyomo.cli.help import OTHER_FLAGS
from scengen_pyomo.cli.main import main
from scengen_pyomo.forecasting.condition import ConditionalScenarios
from scengen_pyomo.model.mpisppy.imports import sppy

PUBLIC = {name: getattr(sg, name) for name in sg.__all__ if name != "measures"}
PUBLIC |= {f"measures.{name}": getattr(sg.measures, name) for name in sg.measures.__all__}
RESULTS = {"Backtest", "Certificate", "Comparison", "Evaluation", "Fit", "Solution"}
ERRORS = {"ScengenError", "DataError", "ModelError", "SolveError", "Notice"}
DESCRIBED = {name: item for name, item in PUBLIC.items() if name not in ERRORS}
DESCRIBED |= {f"driver.{name}": getattr(driver, name) for name in DRIVER_HOOKS}
DESCRIBED["ConditionalScenarios"] = ConditionalScenarios


def entries(item, heading):
    """The names under a heading of a Google-style docstring."""
    section = re.search(rf"^{heading}:\n((?:    .*\n?)+)", inspect.getdoc(item), re.MULTILINE)
    return set(re.findall(r"^    \**(\w+): \S", section[1] if section else "", re.MULTILINE))


def public(names):
    return {name for name in names if not name.startswith("_") and name != "self"}


@pytest.mark.parametrize("name", DESCRIBED)
def test_every_argument_and_attribute_is_described(name):
    item = DESCRIBED[name]
    if not inspect.isclass(item):
        assert entries(item, "Args") == public(inspect.signature(item).parameters)
        return
    attributes = set()
    if dataclasses.is_dataclass(item):
        attributes = public(field.name for field in dataclasses.fields(item))
    elif name in PUBLIC:
        assert entries(item, "Args") == public(inspect.signature(item).parameters)
    for member in public(dir(item)) - attributes:
        value = inspect.getattr_static(item, member)
        if inspect.isfunction(value):
            assert entries(value, "Args") == public(inspect.signature(value).parameters), member
        elif hasattr(value, "__get__"):
            assert value.__doc__ and value.__doc__ != type(value).__doc__, member
        else:
            attributes.add(member)
    assert attributes <= entries(item, "Attributes")


def run_example(name, names):
    """Run a docstring's example with these names given, and return the names that it leaves."""
    given = {"sg": sg, "pd": pd, "__name__": "example", **names}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, given, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failed, tried = runner.run(example, out=report.append, clear_globs=False)
    assert tried, f"{name} has no example."
    assert not failed, "".join(report)
    return example.globs


@functools.cache
def names_from(name):
    return run_example(name, {})


@pytest.fixture
def project_folder(tmp_path):
    shutil.copytree(MODELS, tmp_path / "models")
    with contextlib.chdir(tmp_path):
        yield tmp_path


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - RESULTS - ERRORS))
def test_example(name, project_folder):
    """An example gets only the names that it says it takes from another."""
    if name == "from_mpisppy":
        sppy("utils.sputils")  # Its first import prints a banner.
    names = {}
    for wording, source in re.findall(r"(.*), from the example of `(\w+)`", PUBLIC[name].__doc__):
        names |= {taken: names_from(source)[taken] for taken in re.findall(r"`(\w+)`", wording)}
    run_example(name, names)


def printed_by(*arguments):
    done = CliRunner().invoke(main, arguments, prog_name="scengen")
    assert done.exit_code == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", main.commands)
def test_every_flag_is_described_once_under_a_heading(name):
    text, command = printed_by(name, "--help"), main.commands[name]
    flags = text.partition("Examples")[2]
    assert OTHER_FLAGS not in flags, "Give the new flag a heading in cli/help.py."
    for flag in command.params:
        if flag.param_type_name == "option":
            assert flag.help.partition("[default")[0].strip(), flag.name
            assert len(re.findall(rf"^  {flag.opts[0]}[ ,]", flags, re.MULTILINE)) == 1, flag.name
        else:
            words = re.findall(r"[A-Z]+", flag.metavar or flag.name.upper())
            assert all(word in command.help for word in words), flag.name
    assert re.search(rf"^  {name}  ", printed_by("--help"), re.MULTILINE)


@pytest.mark.parametrize("command", ["", *main.commands])
def test_command_examples(command, project_folder):
    examples = re.findall(r"^  scengen (.*)", printed_by(*command.split(), "--help"), re.MULTILINE)
    assert examples[-1].startswith(command)
    for example in examples:
        arguments = shlex.split(example)
        printed = printed_by(*arguments)
        assert (project_folder / arguments[-1]).exists() if "-o" in arguments else printed
