"""`scengen compare`."""

from __future__ import annotations

import shlex
import sys
from dataclasses import replace
from typing import Any

import click

from ..evaluation.compare import compare
from ..evaluation.runs import refuse_later_stages
from ..files.writing import make_folder
from ..support.parallel import world
from .cases import Case
from .inputs import take_risk


def run(*, output: str | None, **flags: Any) -> str:
    options = {name: flags.pop(name) for name in ("sizes", "methods", "sets", "pool", "folds")}
    options["risk"] = take_risk(flags)
    case, workers = Case.of(**flags), world()
    root, table = workers.is_root, None
    with workers.all_or_none():
        if root:  # The others wait, so that a mistake is reported once.
            problem, table, _ = case.open()
            refuse_later_stages(problem, "compare")
            if output is not None:
                make_folder(output)
        workers.from_root(None)
        problem = problem if root else case.problem()
    comparison = compare(
        problem, table, seed=case.seed, mpi=True, missing=flags["missing"], **options
    )
    if root and output is not None:
        command = {"command": shlex.join(["scengen", *sys.argv[1:]])}
        replace(comparison, settings=command | comparison.settings).save(output)
        click.echo(f"Wrote {output.rstrip('/')}/index.html", err=True)
    return f"{comparison!r}\n" if root else ""
