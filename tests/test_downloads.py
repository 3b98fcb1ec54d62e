"""Files in the shapes that data services deliver, and the limits on their size."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import scengen_pyomo as sg
from scengen_pyomo.files import grid, unpacking

TABLE = pd.DataFrame(
    {
        "day": [f"2024-02-{day}" for day in range(10, 16)],
        "wind": [3.5, 0.25, 7.0, 4.75, 1.5, 9.25],
        "calls": [12, 40, 7, 33, 21, 5],
    }
)
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, _, ROWS = TEXT.partition("\n")


def read(content, says=None, **options):
    """The table. `says` must be among the notices."""
    raw = content if isinstance(content, bytes) else content.encode()
    with warnings.catch_warnings(record=True, action="always") as caught:
        frame = sg.read_table(io.BytesIO(raw), **options)
    assert says is None or says in " ".join(str(warning.message) for warning in caught)
    return frame


SURROUNDED = {
    "comments": (
        '# A site - made up\n# Units: kW, calls\n# {"a": "1", "b": 2}\n' + TEXT,
        "comment",
    ),
    "many comments": ("# a; b; c\n" * 300 + TEXT, "300 comment lines"),
    "a comment within": (TEXT.replace("2024-02-13", "# reset\n2024-02-13"), "comment"),
    "facts": ("Source,Id,Lat,Lon\nModel,12,39.7,-105.1\n" + TEXT, "above line 3"),
    "facts as wide": ("lat,lon,height\n52.5,13.4,38\n\n" + TEXT, "above line 4"),
    "facts in pairs": ("Site,North\nHeight,80\nLatitude,50.1\n\n" + TEXT, "line 5"),
    "a block of prose": ("-BEGIN-\nDates: 1 to 6\nLat 40.1, lon -3.2\n-END-\n" + TEXT, "line 5"),
    "a legend": ("Lat:\t45.0\nLon:\t8.0\n\n" + TEXT + "\nwind: speed (m/s)\n\nUs, 2024\n", "notes"),
    "a source": (TEXT + "Source: an office\n", "notes below"),
    "units": (f"{HEADER}\n,m/s,[1]\n{ROWS}", "units on line 2"),
    "the header again": (TEXT.replace("2024-02-13", f"{HEADER}\n2024-02-13"), "comes again"),
    "a second table": (f"{TEXT}\nYearly\n{HEADER}\n2023,1.5,2\n2024,2.5,3\n", "--header 10"),
    "spaces": ("A site by the sea, 63 m up\n" + TEXT.replace(",", "    "), "line 2"),
}


@pytest.mark.parametrize("kind", SURROUNDED)
def test_what_surrounds_the_table_is_left_out_with_a_notice(kind):
    pd.testing.assert_frame_equal(read(*SURROUNDED[kind]), TABLE)


@pytest.mark.parametrize(
    "text",
    [
        "colour,n\n#ff0000,3\n#00ff00,4\nblue,5\n",
        "# of guests,sales\n1,3\n2,5\n7,1\n",
        "a,b\n1,2\n3,4\n\n5,6\n7,9\n",
        "sky,wind\nsun,calm\nrain,storm\n\nvery heavy rain,calm\n",
        "site,a,b\nx,1,2\ny,3,4\nSouth of town,,\n",
        "land,code,2019,2020,2021\nx,X,1.5,2.5,3.5\ny,Y,2.5,1.5,0.5\n",
        "store,2024-01-01,2024-01-02\nx,1,2\ny,4,5\n",
        "a,b,c\nx,,\ny,1,2\nz,3,5\n",
    ],
)
def test_rows_that_only_look_like_notes_or_headers_stay(text):
    pd.testing.assert_frame_equal(read(text), pd.read_csv(io.StringIO(text)))


def test_each_of_several_tables_can_be_chosen():
    text = "In percent.\n\n Monthly\n,a,b\n202101,1,2\n202102,3,4\n\n Annual\n,a,b\n2021,5,6\n"
    text += "2022,7,8\n\nCopyright 2024 by us\n"
    assert read(text, "(--header 9) picks the next, 'Annual'")["a"].tolist() == [1, 3]
    assert read(text, header=4)["a"].tolist() == [1, 3]
    assert read(text, header=9)["a"].tolist() == [5, 7]


@pytest.mark.parametrize("code", ["-99.99", "-999", "9999"])
def test_a_code_for_missing_is_named(code):
    text = TEXT.replace("0.25", f"{float(code):.2f}")
    assert read(text, f"--na {code}")["wind"][1] == float(code)
    assert read(text, na=[code])["wind"].mean() == TABLE["wind"].drop(1).mean()


def test_nines_among_their_like_are_no_code():
    with warnings.catch_warnings(action="error"):
        assert sg.read_table(io.StringIO("a\n999\n400\n870\n655\n"))["a"].max() == 999


def test_columns_with_nothing_in_them_are_empty():
    for text in (f"{HEADER},zone\n{ROWS}", TABLE.assign(zone="-").to_csv(index=False)):
        pd.testing.assert_frame_equal(read(text, "read as empty"), TABLE.assign(zone=np.nan))
        assert list(read(text, set_aside=True)) == ["wind", "calls"]


@pytest.mark.parametrize("text", [ROWS, "north,3,4.5\nsouth,4,5.5\nnorth,5,1.5\n"])
def test_a_first_row_is_not_taken_for_the_header(text):
    expected = pd.read_csv(io.StringIO(text), names=["column_1", "column_2", "column_3"])
    pd.testing.assert_frame_equal(read(text, "without a header"), expected)
    assert len(read(text, names=["a", "b", "c"])) == len(expected)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_header_levels_make_families(ending, tmp_path):
    levels = pd.MultiIndex.from_product(
        [["Close", "Volume"], ["A", "B"]], names=["Price", "Ticker"]
    )
    values = np.arange(24).reshape(6, 4) ** 2
    quotes = pd.DataFrame(values, pd.Index(TABLE["day"], name="Date"), levels)
    (quotes.to_csv if ending == "csv" else quotes.to_excel)(path := tmp_path / f"a.{ending}")
    frame = read(path.read_bytes(), "one header")
    assert list(frame) == ["Date", "Close[A]", "Close[B]", "Volume[A]", "Volume[B]"]
    np.testing.assert_array_equal(frame.iloc[:, 1:], values)
    assert list(read(path.read_bytes(), columns=["Close"])) == ["Close[A]", "Close[B]"]


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%dT%H:%M:%S+01:00", "%d.%m.%Y %H:00 - %d.%m.%Y %H:59", "%Y%m%d:%H%M"]
)
def test_times_and_their_ranges_are_not_labels(spelling):
    at = pd.date_range("2024-01-01", periods=6, freq="h").repeat([1, 1, 2, 1, 1, 0])
    text = TABLE.assign(day=at.strftime(spelling)).to_csv(index=False)
    assert list(read(text, "'day' (dates)", set_aside=True)) == ["wind", "calls"]


def zipped(raw, **others):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {"table": raw, **others}.items():
            archive.writestr(f"{name}.csv", content)
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_files(pack):
    pd.testing.assert_frame_equal(read(pack(TEXT.encode())), TABLE)
    with pytest.raises(sg.DataError, match=r"cannot be (unpacked|read)"):
        read(pack(TEXT.encode())[:-25])


def test_an_archive_gives_its_largest_table_or_the_one_named():
    archive = zipped(TEXT, about="a\n1\n")
    pd.testing.assert_frame_equal(read(archive, "--sheet about.csv"), TABLE)
    assert list(read(archive, sheet="about.csv")) == ["a"]


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
def test_the_size_limit_holds_once_unpacked(pack, monkeypatch):
    raw = (TEXT + ROWS * 50).encode()
    monkeypatch.setattr(unpacking, "MOST_BYTES", len(raw))
    assert len(read(pack(raw))) == 306
    with pytest.raises(sg.DataError, match="beyond the limit"):
        read(pack(raw + b"\n"))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2_000_000_001)  # Sparse, so it takes no room.
    with pytest.raises(sg.DataError, match="limit of 2 GB"):
        sg.read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize("limit", ["MOST_CELLS", "MOST_COLUMNS"])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_the_limits_on_cells_and_columns_hold_in_every_format(writer, limit, monkeypatch):
    getattr(TABLE, writer)(buffer := io.BytesIO(), index=False)
    monkeypatch.setattr(grid, limit, 21 if limit == "MOST_CELLS" else 3)
    assert read(buffer.getvalue()).shape == (6, 3)
    monkeypatch.setattr(grid, limit, 17 if limit == "MOST_CELLS" else 2)
    with pytest.raises(sg.DataError, match="beyond the limit"):
        read(buffer.getvalue())


def test_a_stray_cell_far_out_is_refused_and_a_formatted_one_is_not(tmp_path):
    from openpyxl import load_workbook

    TABLE.to_excel(path := tmp_path / "a.xlsx", index=False)
    book = load_workbook(path)
    book.active["XFD20000"].number_format = "0.0"
    book.save(path)
    pd.testing.assert_frame_equal(sg.read_table(path), TABLE)
    book.active["XFD20000"] = 1
    book.save(path)
    with pytest.raises(sg.DataError, match="column XFD and row 20,000"):
        sg.read_table(path)
