"""`scengen decide`."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import pandas as pd

from ..data.families import resolved, resolved_apart
from ..data.table import plain_rows
from ..files.decisions import ENDINGS, read_decision, write_decision
from ..files.reading import read_table
from ..files.roles import bookkeeping_columns
from ..policies.reading import read_policy
from ..support.display import number
from ..support.errors import DataError, ScengenError, listing, notice, suggestion
from . import answers
from .cases import Case
from .given import given_values
from .outputs import check_output


def run(
    *,
    model: str,
    policy: str,
    seen: str | None,
    decided: str | None,
    given: Sequence[str],
    output: str | None,
    as_json: bool,
    solver: str | None,
    compilation: str | None,
    module_args: str | None,
    **spelling: Any,
) -> str:
    if [policy, seen, decided].count("-") > 1:
        raise ScengenError("Only one of POLICY, SEEN and DECIDED can be standard input.")
    check_output("-o", output, {"model": model, "policy": policy, "seen values": seen}, ENDINGS)
    case = Case(model, seen or "", solver, compilation, None, module_args, 0, {}, tree=False)
    rule = read_policy(policy, case.problem())
    like, staged = rule._frame, rule._program.first_stage
    values = ({} if seen is None else _seen(seen, like, spelling)) | _given(given, like)
    names = staged.take(staged.is_users).names
    found = rule._next(values, decided and read_decision(decided, names, every=False))
    later = [name for step in rule._program.steps[found.stage - 1 :] for name in step]
    if unused := [name for name in later if pd.notna(values.get(name))]:
        notice(f"Stage {found.stage} is the next to decide, and does not see {listing(unused)}.")
    if output is not None:
        write_decision(found.before | found.decision, output)
    if as_json:
        return answers.as_json({"stage": found.stage, "decision": found.decision})
    facts = {name: number(value) for name, value in found.decision.items()}
    return answers.as_text({f"Decision of stage {found.stage}": facts or {"nothing": "to decide"}})


def _seen(path: str, like: pd.DataFrame, spelling: dict[str, Any]) -> dict[Hashable, Any]:
    """The file's one row, or its lines of a column's name and its value. `like` is the policy's."""
    options: dict[str, Any] = spelling | {
        name: [x for some in spelling[name] for x in some] for name in ("skip", "na")
    }
    table, names = read_table(path, **options), {str(name): name for name in like.columns}
    table = _from_lines(table, names, path)
    table = table.set_axis(resolved_apart(table.columns, names), axis=1)
    if len(table) != 1:
        raise DataError(
            f"{path} has {len(table):,} rows, and SEEN is one path so far: a header and one row."
        )
    unknown = [name for name in table.columns if str(name) not in names]
    if len(unknown) == table.shape[1]:
        raise DataError(f"{path} has none of the policy's columns. {suggestion(unknown[0], names)}")
    if unknown := [name for name in unknown if name not in bookkeeping_columns(table)]:
        notice(f"The policy does not use {listing(unknown)}. {suggestion(unknown[0], names)}")
    cells = {
        names[str(name)]: cell for name, cell in plain_rows(table)[0].items() if str(name) in names
    }
    return {name: _typed(name, cell, like[name]) for name, cell in cells.items()}


def _from_lines(table: pd.DataFrame, names: Collection[str], path: str) -> pd.DataFrame:
    """One row, if the table has a column of the policy's names and one of values. Else as it is."""
    naming = [name for name, cells in table.items() if set(resolved(cells, names)) & set(names)]
    if not naming:
        return table
    others = [name for name in table if name != naming[0]]
    values = [name for name in others if len(others) == 1 or str(name).casefold() == "value"]
    if naming[0] in names or not values:
        raise DataError(f"{path} lists columns by name, so it needs the header column,value.")
    keys = table[naming[0]]
    if len(twice := keys[keys.duplicated()]):
        raise DataError(f"{path} gives {twice.iloc[0]!r} twice. Keep one.")
    return pd.DataFrame([dict(zip(keys, table[values[0]], strict=True))])


def _given(pairs: Sequence[str], like: pd.DataFrame) -> dict[Hashable, Any]:
    values = given_values(like, pairs)
    for name in values.keys() - set(like.columns):
        raise DataError(f"The policy sees no column {name!r}. {suggestion(name, like.columns)}")
    return {name: _typed(name, cell, like[name]) for name, cell in values.items()}


def _typed(name: Hashable, cell: Any, like: pd.Series) -> Any:
    """The cell as the policy's table had such cells. One value alone says little of its type."""
    if cell is None or like.isna().all():
        return cell
    if like.dtype.kind == "b":
        flags = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
        if (flag := flags.get(str(cell).casefold())) is None:
            raise DataError(f"Column {name!r} must be true or false, not {cell!r}.")
        return flag
    if like.dtype.kind in "iuf" and isinstance(cell, str):
        value = pd.to_numeric(cell, errors="coerce")
        return cell if pd.isna(value) else value.item() if hasattr(value, "item") else value
    return str(cell) if isinstance(like.dropna().iloc[0], str) else cell
