"""Checks on the files that a command is to write, before any long work starts."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..support.errors import ScengenError, listing


def check_output(
    flag: str, path: str | None, inputs: Mapping[str, str | None], endings: Sequence[str] = ()
) -> None:
    """`inputs` are the files that must not be overwritten, by what they are."""
    if path is None:
        return
    if endings and Path(path).suffix.lower() not in endings:
        raise ScengenError(f"{flag} cannot write {path}. End its name in {listing(endings)}.")
    if not os.path.isdir(folder := Path(path).parent):
        raise ScengenError(f"Cannot write {path}: the folder {folder} does not exist.")
    if os.path.isdir(path):
        raise ScengenError(f"Cannot write {path}: it is a folder. Name a file.")
    for what, source in inputs.items():
        both = source is not None and os.path.isfile(path) and os.path.isfile(source)
        if both and os.path.samefile(str(source), path):
            raise ScengenError(f"{flag} {path} would overwrite the {what}. Choose another name.")
