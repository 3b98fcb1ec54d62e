"""Finding a problem's three files from one path. The command imports this, so it stays light."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...support.errors import DataError, listing, notice

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_ENDINGS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
_PACKED = (".gz", ".bz2", ".xz")
_BY_LIST = "read_smps(['a.cor', 'a.tim', 'a.sto'])"


def is_smps(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is one of an SMPS problem's files, their common stem, or their folder."""
    given = Path(path)
    if _split(given)[1]:
        return True
    return not os.path.isfile(given) and all(_candidates(given).values())


def three_files(given: Paths) -> list[Path]:
    """The core, time and stoch files."""
    if isinstance(given, str | os.PathLike):
        path = Path(given)
        if _split(path)[1] and not os.path.exists(path):
            raise DataError(f"There is no file {path}. Check its name and folder.")
        files = [_best(part, found, path) for part, found in _candidates(path).items()]
        if len({_split(file)[0] for file in files}) > 1:
            notice(f"Reading {listing(file.name for file in files)} as one problem.")
        return files
    paths: list[Any] = list(given) if isinstance(given, Sequence) else []
    if len(paths) != 3 or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise DataError(f"Expected one path, or the core, time and stoch paths: {_BY_LIST}.")
    by_part = {_split(Path(path))[1]: Path(path) for path in paths}
    if by_part.keys() == _ENDINGS.keys():
        return [by_part[part] for part in _ENDINGS]
    return [Path(path) for path in paths]


def _split(path: Path) -> tuple[str, str | None]:
    """A file's stem, and the part that its ending stands for."""
    plain = Path(path.stem) if path.suffix.lower() in _PACKED else path
    for part, endings in _ENDINGS.items():
        if plain.suffix.lower() in endings:
            return plain.stem, part
    return path.name, None


def _candidates(path: Path) -> dict[str, list[Path]]:
    stem, own_part = _split(path)
    whole_folder = os.path.isdir(path)
    found: dict[str, list[Path]] = {part: [] for part in _ENDINGS}
    try:
        files = sorted((path if whole_folder else path.parent).iterdir())
    except (OSError, ValueError):
        files = []
    for file in files:
        its_stem, part = _split(file)
        # Collections share one core among sizes, as storm.cor serves storm-8.sto.
        shared = part != "stoch" and re.match(re.escape(its_stem) + "[-_.]", stem)
        if part and (whole_folder or its_stem == stem or shared):
            found[part].append(file)
    if own_part and not whole_folder:
        found[own_part] = [path]
    return found


def _best(part: str, found: list[Path], path: Path) -> Path:
    if not found:
        endings = " or ".join(_ENDINGS[part])
        raise DataError(
            f"Found no {part} file ({endings}) for {path}. Where several stoch files share "
            f"a core, name one of those. Or give all three, as in {_BY_LIST}."
        )
    # Beside a .cor file, an .mps file is often the extensive form.
    found = [file for file in found if ".mps" not in file.name.lower()] or found
    if os.path.isdir(path) and len({_split(file)[0] for file in found}) > 1:
        names = listing(file.name for file in found)
        raise DataError(f"{path} holds several {part} files: {names}. Name one stoch file.")
    return min(found, key=lambda file: (-len(_split(file)[0]), file.suffix in _PACKED))
