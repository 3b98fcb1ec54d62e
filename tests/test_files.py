"""Tables as people save them, and scenario files."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scengen_pyomo as sg

CLEAN = pd.DataFrame(
    {
        "café": [1200, 35, 2400000, 7],
        "price": [1.5, 20.25, 3.125, 1234.5],
        "open": [True, False, False, True],
        "city": ["Köln", "Oslo", "Köln", "São Paulo"],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
SPELLINGS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-le"),
    "windows-1252": TEXT.encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "sep line": "sep=|\n" + TEXT.replace(",", "|"),
    "thousands": TEXT.replace("2400000", '"2,400,000"').replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("2400000", "2.400.000").replace("1200", "1.200"),
    "spaces": TEXT.replace(",", " ,  ").replace("\n", " \n"),
    "title": "Sales report, spring\n\n" + TEXT,
    "empty rows and columns": "".join(f",{line},,\n,,,,,,\n" for line in TEXT.splitlines()),
    "yes and no": TEXT.replace("True", "Yes", 1).replace("True", "YES").replace("False", "no"),
    "full-width digits": TEXT.replace("35", "\uff135").replace("20.25", "\uff120\uff0e25"),
    "a code fence": f"```csv\n{TEXT}```\n",
    "whole floats": TEXT.replace("35,", "35.0,").replace("\n7,", "\n7.0,"),
}


def read(content, **options):
    raw = content if isinstance(content, bytes) else content.encode()
    return sg.read_table(io.BytesIO(raw), **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_table(spelling):
    pd.testing.assert_frame_equal(read(SPELLINGS[spelling]), CLEAN)


def test_workbooks_and_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="sales", index=False, startrow=2, startcol=1)
        book.sheets["sales"]["A1"] = "A title"
        CLEAN.head(2).to_excel(book, sheet_name="short", index=False)
    CLEAN.to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(sg.read_table(tmp_path / "a.xlsx"), CLEAN)
    pd.testing.assert_frame_equal(sg.read_table(tmp_path / "a.parquet"), CLEAN)
    assert len(sg.read_table(tmp_path / "a.xlsx", sheet="short")) == 2


def test_legacy_encodings():
    with pytest.warns(sg.Notice, match="cp1252.*--encoding"):
        assert read("a,b\n1,né\n".encode("cp1252"))["b"][0] == "né"
    cities = ["Москва", "Новосибирск", "Екатеринбург", "Казань", "Челябинск"]
    russian = "город,спрос\n" + "".join(f"{city},1\n" for city in cities)
    assert read(russian.encode("cp1251"))["город"].tolist() == cities
    assert read("a,b\n1,Plzeň\n".encode("cp1250"), encoding="cp1250")["b"][0] == "Plzeň"


@pytest.mark.parametrize(
    ("text", "message", "cure", "expected"),
    [
        ('a,b\n"1,234",1\n"2,500",2\n', "'1,234' on line 2.*--decimal", {"decimal": "."}, 3734),
        ("a\tb\n1.200\t1\n950\t2\n", "'1.200' on line 2.*--decimal", {"decimal": ","}, 2150),
        ("a,b\n1,1\nlost,2\n3,3\n", "line 3 has 'lost'.*--na", {"na": ["lost"]}, 4),
        ("d,a\nx,1\ny,2\nTotal,3\n", "Line 4.*--totals", {"totals": "drop"}, 3),
        ("a,b\n1,5\n2,6\n4,7\n7,18\n", "Line 5.*--totals", {"totals": "keep"}, 14),
        ("a,a\n1,2\n", "duplicate header.*--names", {"names": ["a", "b"]}, 1),
        ("a,b\n1,2\n3\n4,5\n", "Line 3.*--skip", {"skip": [3]}, 5),
        ("a,b\n1,2\n3,4,5\n4,5\n", "Line 3.*--skip", {"skip": [3]}, 5),
        ("5,2\n7,4\n", "--header 0", {"names": ["a", "b"]}, 12),
    ],
)
def test_an_ambiguous_file_names_the_cell_and_the_cure(text, message, cure, expected):
    with pytest.raises(sg.DataError, match=message):
        read(text)
    assert read(text, **cure)["a"].sum() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows"),
        (b"a,b\n", "no rows"),
        (bytes(range(256)), "not text"),
        ("a\nžluťoučký kůň\n".encode() + b"\xff\n", "0xff on line 3"),
        (b"PK\x03\x04broken", "workbook"),
        (b"a," * 20_001 + b"\n" + b"1," * 20_001, "20,000 columns"),
    ],
    ids=["empty", "header", "binary", "stray byte", "workbook", "wide"],
)
def test_unusable_files(content, message):
    with pytest.raises(sg.DataError, match=message):
        read(content)


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d"])
def test_bookkeeping_is_set_aside_and_unique_amounts_are_not(style):
    data = pd.DataFrame(
        {
            "row": range(1, 31),
            "when": pd.date_range("2024-01-20", periods=30).strftime(style),
            "order": [f"A-{n}" for n in range(30)],
            "sales": np.arange(30) ** 2 + 100,
        }
    )
    with pytest.warns(sg.Notice, match="Set aside"):
        assert list(read(data.to_csv(), set_aside=True)) == ["sales"]
    saved = data.assign(probability=1 / 30)
    assert list(read(saved.to_csv(index=False), set_aside=True)) == list(saved)


def test_a_long_table_is_pivoted():
    text = "date,item,n\n2024-01-01,fish,3\n2024-01-01,lamb,4\n2024-01-02,fish,5\n"
    with pytest.warns(sg.Notice, match="as 0"):
        wide = read(text, pivot=["date", "item", "n"])
    assert wide.to_dict("list") == {"fish": [3, 5], "lamb": [4, 0]}


LABELS = ["=1+1", "'=x", "@a", "-", "007", "yes", "NA", " padded ", 'a,"b"\nc', "2024-01-01"]


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_scenario_files_read_back_exactly(ending, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"=label": LABELS, "x": rng.normal(size=10) / 3, "id": range(10), "on": [True, False] * 5}
    )
    frame.loc[3, "x"] = np.nan
    scenarios = sg.ScenarioSet(frame, rng.dirichlet(np.ones(10)), missing="keep")
    scenarios.save(tmp_path / f"s.{ending}")
    again = sg.ScenarioSet(sg.read_table(tmp_path / f"s.{ending}", set_aside=True), missing="keep")
    pd.testing.assert_frame_equal(again.to_frame(), scenarios.to_frame(), check_exact=True)
    assert [path.name for path in tmp_path.iterdir()] == [f"s.{ending}"]


@pytest.mark.slow
@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\0")), min_size=1))
def test_any_label_reads_back_from_csv(tmp_path_factory, labels):
    path = tmp_path_factory.mktemp("labels") / "s.csv"
    sg.ScenarioSet(pd.DataFrame({"label": labels})).save(path)
    assert sg.read_table(path)["label"].tolist() == labels


def test_formulas_stay_text_in_a_spreadsheet(tmp_path):
    from openpyxl import load_workbook

    scenarios = sg.ScenarioSet(pd.DataFrame({"label": ["=1+1"]}))
    scenarios.save(tmp_path / "s.xlsx")
    scenarios.save(tmp_path / "s.csv")
    assert load_workbook(tmp_path / "s.xlsx").active["A2"].data_type == "s"
    assert pd.read_csv(tmp_path / "s.csv")["label"][0] == "'=1+1"


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (tmp_path / "s.xlsx").write_text("old")
    with pytest.raises(sg.DataError, match="Excel cannot hold"):
        sg.ScenarioSet(pd.DataFrame({"n": [2**60]})).save(tmp_path / "s.xlsx")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
