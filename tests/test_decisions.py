"""Decision files, as saved and as typed."""

import json

import numpy as np
import pytest

import scengen_pyomo as sg
from scengen_pyomo.files.decisions import read_decision, write_decision

PLAN = {"ship[Köln,2]": 1250.5, "total": -3.0}


def read(content, tmp_path, names=tuple(PLAN)):
    (tmp_path / "plan").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_decision(tmp_path / "plan", names)


ODD_NAMES = ["x", "x[1]", "x['1']", "y['a, b',2]", 'z["it\'s"]', "=1+1", "-x", "#1", "12", "value"]
ODD_NAMES += ["variable", "decision", "decision[a]", "format", "b[1].v['a]']", "p;q", "1e5", "NA"]


@pytest.mark.parametrize("ending", [".csv", ".xlsx", ".json"])
def test_a_saved_decision_reads_back_exactly(ending, tmp_path):
    rng = np.random.default_rng(0)
    for names in (ODD_NAMES, *([name] for name in ODD_NAMES)):
        decision = {name: rng.normal() * 10.0 ** rng.integers(-25, 25) for name in names}
        write_decision(decision, tmp_path / f"plan{ending}")
        assert read_decision(tmp_path / f"plan{ending}", names) == decision


def test_the_stored_formats(tmp_path):
    write_decision(PLAN, tmp_path / "plan.csv")
    write_decision(PLAN, tmp_path / "plan.json")
    text = 'variable,value\n"ship[Köln,2]",1250.5\n"total",-3.0\n'
    assert (tmp_path / "plan.csv").read_bytes() == text.encode()
    stored = json.loads((tmp_path / "plan.json").read_bytes())
    assert stored == {"format": "scengen decision", "version": 1, "decision": PLAN}


@pytest.mark.parametrize(
    "content",
    [
        "ship[Köln,2],1250.5\ntotal,-3",
        "name,amount\r\n\r\ntotal , -3\r\nship['Köln', 2], 1250.50\r\n",
        "Plan,2023\n\nVariable;Value;Note\nship[Köln,2];1.250,5;as agreed\ntotal;-3;\n".encode(
            "cp1252"
        ),
        "ship[Köln,2]\t1,250.5\ntotal\t\u22123\n".encode("utf-16"),
        "# Last year\nship[Köln, 2] = 1250.5\ntotal: -3\n",
        "  ship[Köln,2]  1,250.5\n  total  -3\n",
        ',total,"ship[Köln,2]"\n0,-3,1250.5\n',
        ',0\n"ship[Köln,2]",1250.5\ntotal,-3.0\n',
        '\ufeff{"ship[Köln,2]": 1250.5, "total": -3}',
        '{"ship[Ko\u0308ln,2]": "1250.5", "total": -3}',
        '{"ship": {"Köln,2": 1250.5}, "total": -3}',
        json.dumps({"objective": None, "decision": PLAN, "rows": 3}),
    ],
)
def test_typed_decisions(content, tmp_path):
    assert read(content, tmp_path) == PLAN


@pytest.mark.parametrize("content", ["stock,5", "stock\n5\n", "stock 5", "variable,value\nstock,5"])
def test_one_variable(content, tmp_path):
    assert read(content, tmp_path, ["stock"]) == {"stock": 5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("totl,1\nship[Köln,2],1", "'totl' on line 1 is not a first-stage .* mean 'total'"),
        ("totl,ship[Köln,2]\n1,1", "'totl' on line 2 is not a first-stage"),
        ("total,1", r"no value for 'ship\[Köln,2\]'"),
        ("total,1\nship[Köln,2],1\ntotal,1", "'total' is given twice, on lines 1 and 3"),
        ('{"total": 1, "total": 2}', "'total' is given twice"),
        ("total,1\nship[Köln,2],", "on line 2 has ''"),
        ("total,many\nship[Köln,2],2", "'total' on line 1 has 'many'"),
        ("total,1.5\nship[Köln,2],inf", "on line 2 has inf"),
        ("total;1\nship[Köln,2];1,250", "on line 2 has '1,250', which is not clearly a number"),
        ("total,1,5\nship[Köln,2],2,5", "Line 1 has more than a name and a value"),
        ("variable,value\ntotal,1\nship[Köln,2],2,5", "Line 3 has more than"),
        ("total,ship[Köln,2]\n1,2\n3,4", "2 lines of values"),
        ('{"total": NaN}', "not clearly a number"),
        ('{"total": 1,', "not valid JSON"),
        ('// Last year\n{"total": 1}', "not valid JSON"),
        ("variable,value\n,1", "Line 2 names no variable"),
        ("[1, 2]", "one JSON object"),
        ("[" * 100_000, "not valid JSON"),
        ('{"format": "scengen decision", "version": 2}', "later version"),
        ("\n", "empty"),
    ],
    ids=lambda text: text[:30],
)
def test_mistakes_are_named(content, message, tmp_path):
    with pytest.raises(sg.DataError, match=f"decision file plan .*{message}"):
        read(content, tmp_path)


def test_a_number_without_a_name_is_not_taken_for_no_decision(tmp_path):
    (tmp_path / "plan").write_text("value\n")
    assert read_decision(tmp_path / "plan", ["x"], every=False) == {}
    (tmp_path / "plan").write_text("value\n42.5\n")
    with pytest.raises(sg.DataError, match="names no variable"):
        read_decision(tmp_path / "plan", ["x"], every=False)
