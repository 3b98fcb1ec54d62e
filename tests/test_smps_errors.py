"""Faulty SMPS files give our own errors, with the line, and large ones are refused at once."""

import gzip
import random

import numpy as np
import pytest
from smps_files import CORE, DEMANDS, TIME, TREE_CORE, TREE_TIME, read, stoch, write

import scengen_pyomo as sg
from scengen_pyomo.model.smps import lines
from scengen_pyomo.model.source import build


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (DEMANDS + "CHANCE\n G CC DEMAND 0.9\n", "6: Chance constraints"),
        ("BLOCKS LINTR\n", "2: BLOCKS LINTR is not supported"),
        ("INDEP SUB\n", "2: INDEP SUB is not supported"),
        ("INDEP DISCRETE\n RHS DEMND 1 1\n", "3: There is no row 'DEMND'. Did you mean 'DEMAND'"),
        ("INDEP DISCRETE\n SEL COST 1 1\n", "3: There is no column .* Did you mean 'SELL'"),
        ("INDEP DISCRETE\n RHS DEMAND nan 1\n", "3: Expected a finite number"),
        ("INDEP DISCRETE\n RHS DEMAND 1 -0.5\n", "3: A probability must"),
        ("INDEP DISCRETE\n RHS DEMAND 1 0.5\n RHS DEMAND 2 0.4\n", "3: .* sum to 0.9,"),
        ("INDEP NORMAL\n RHS DEMAND 1 -1\n", "3: NORMAL needs a mean"),
        ("INDEP LOGNORM\n RHS DEMAND 900 1\n", "3: .* overflows"),
        ("INDEP UNIFORM\n UP BND BUY 1 2\n", "3: .* first-stage variable"),
        (DEMANDS + "INDEP UNIFORM\n RHS DEMAND 1 2\n", "7: .* already random from line 3"),
        ("BLOCKS DISCRETE\n RHS DEMAND 1\n", "3: A value comes before"),
        ("SCENARIOS\n SC A B 1 LATER\n", "3: There is no earlier scenario 'B'"),
        ("SCENARIOS\n SC A ROOT 1 LATER\n RHS DEMAND 1 DEMAND 2\n", "4: .* second, different"),
    ],
)
def test_a_faulty_stoch_file_is_refused_by_line(tmp_path, sections, message):
    with pytest.raises(sg.DataError, match=r"news\.sto, line " + message):
        read(tmp_path, sections)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ENDATA\n", "", "cor, line 13: The file ends without ENDATA"),
        ("ENDATA", "QUADOBJ\n BUY BUY 1\nENDATA", "cor, line 14: Quadratic terms"),
        ("ENDATA", "BOUNDS\n SC BND BUY 1\nENDATA", "cor, line 15: Bounds of type 'SC'"),
        ("ENDATA", "BOUNDS\n UP BND BYE 1\nENDATA", "cor, line 15: There is no column 'BYE'"),
        ("-3.0", "-3,0", "cor, line 10: Expected a finite number"),
        (" L  STOCK", " L  BUDGET", "cor, line 5: The row 'BUDGET' is declared twice"),
        ("SELL      STOCK  ", "BUY       STOCK  ", "tim, line 4: This period starts no later"),
    ],
)
def test_a_faulty_core_or_time_file_is_refused_by_line(tmp_path, old, new, message):
    with pytest.raises(sg.DataError, match=message):
        read(tmp_path, core=CORE.replace(old, new), time=TIME.replace(old, new))


def test_missing_and_damaged_files_are_named(tmp_path):
    path = write(tmp_path)
    path.with_suffix(".sto").write_bytes(gzip.compress(stoch(DEMANDS).encode())[:-12])
    with pytest.raises(sg.DataError, match=r"Cannot read .*news\.sto"):
        sg.read_smps(path)
    path.with_suffix(".tim").unlink()
    with pytest.raises(sg.DataError, match="Found no time file"):
        sg.read_smps(path)
    with pytest.raises(sg.DataError, match="Expected one path, or"):
        sg.read_smps([path, path])


def test_scenarios_without_endata_are_read_if_none_is_missing(tmp_path):
    path = write(tmp_path).with_suffix(".sto")
    path.write_text("STOCH\nSCENARIOS\n SC A ROOT 1 LATER\n RHS DEMAND 4\n")
    with pytest.warns(sg.Notice, match="without ENDATA"):
        assert len(sg.read_smps(path)[1]) == 1


def test_sizes_past_the_limits_are_refused(tmp_path, monkeypatch):
    with pytest.raises(sg.DataError, match="limit of 50,000,000"):
        read(tmp_path, "INDEP NORMAL\n RHS DEMAND 1 1\n", samples=10**12)
    count = 8000
    core = CORE.replace("COLUMNS", "".join(f" L R{k}\n" for k in range(count)) + "COLUMNS")
    wide = "".join(f" SC S{k} ROOT {1 / count} LATER\n RHS R{k} 1\n" for k in range(count))
    with pytest.raises(sg.DataError, match="8,000 scenarios of 8,000 numbers"):
        read(tmp_path, "SCENARIOS\n" + wide, core)
    monkeypatch.setattr(lines, "MOST_BYTES", 10**6)
    (tmp_path / "news.cor").write_bytes(gzip.compress(b"*\n" * 10**6))
    with pytest.raises(sg.DataError, match="limit of 1 MB"):
        sg.read_smps(tmp_path)


EXTRAS = "RANGES\n R NEED 4\nBOUNDS\n UP B Y 9\n BV B Z\nENDATA"
EXPLICIT = "TIME\nPERIODS\n T1\n T2\n T3\nROWS\n CAP T1\n SIGN T2\n NEED T3\n"
SEEDS = [
    (CORE, TIME, stoch(DEMANDS + "INDEP NORMAL ADD\n SELL COST 0 1\n UP BND SELL 5 1\n")),
    (
        TREE_CORE.replace("ENDATA", EXTRAS),
        TREE_TIME,
        stoch(
            "SCENARIOS\n SC A ROOT 0.5 T2\n RHS NEED 1 SIGN 2\n SC B A 0.5 T3\n R NEED 2\n"
            "INDEP GAMMA\n Z COST 1 T3 2\n"
        ),
    ),
    (
        TREE_CORE,
        EXPLICIT + "COLUMNS\n X T1\n Y T2\n Z T3\nENDATA\n",
        stoch("BLOCKS DISCRETE\n BL K T2 0.5\n FX B Y 1\n X NEED 2\n BL K T2 0.5\n X NEED 3\n"),
    ),
]
ODD_WORDS = ["", "0", "-1", "1e308", "-1e30", "1e999", "nan", "é", "\x00", "\x0c", "'", "$", "\n"]
ODD_WORDS += [
    "'MARKER'",
    "'INTORG'",
    "OBJSENSE",
    "OBJNAME",
    "FR",
    "name",
    "_data",
    "a[1]",
    "x" * 300,
]


def damaged(text, words, rng):
    rows = text.splitlines()
    at = rng.randrange(len(rows))
    fields = rows[at].split() or [""]
    match rng.randrange(7):
        case 0:
            del rows[at]
        case 1:
            rows.insert(rng.randrange(len(rows)), rows[at])
        case 2:
            rows[at] = rows[at][: rng.randrange(len(rows[at]) + 1)]
        case 3:
            rows[at] += " " + rng.choice(words)
        case _:
            rows[at] = rows[at].replace(rng.choice(fields), rng.choice(words), 1)
    return "\n".join(rows) + "\n"


def fuzz(folder, seed):
    """Whether the damaged files still read. Any error but ours escapes."""
    rng = random.Random(seed)
    texts = list(rng.choice(SEEDS))
    words = " ".join(texts).split() + ODD_WORDS * 2
    if rng.random() < 0.2:
        old, new = rng.choice(words[:60]), rng.choice(words)
        texts = [text.replace(old, new) for text in texts]
    else:
        for part in rng.choices(range(3), (2, 1, 3), k=rng.choice([1, 1, 2, 3])):
            texts[part] = damaged(texts[part], words, rng)
    paths = [folder / name for name in "abc"]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text.encode())
    try:
        problem, scenarios = sg.read_smps(paths, samples=12)
    except sg.DataError:
        return False
    assert np.isfinite(scenarios.values.to_numpy()).all()
    assert build(problem, scenarios.values.to_dict("records")[0]).first
    return True


@pytest.mark.slow
def test_damaged_files_read_or_give_our_own_error(tmp_path):
    assert 50 < sum(fuzz(tmp_path, seed) for seed in range(800)) < 600
