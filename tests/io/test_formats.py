"""Every format gives the points that its CSV file would, whatever the file is called."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchwot._io.tables.formats import sheet

NAMES = ["worker", "math", "verbal", "count"]
ROWS = [["Zoë", 1.0, 0.125, 120], ["007", 0.6, 0.6, 300], ["poet", 0.1, 1.0, 80]]
POINTS = [row[1:3] for row in ROWS]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        page.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


def saved(write, **options):
    file = io.BytesIO()
    write(file, **options)
    return file.getvalue()


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)

    return saved(write)


def frame(rows):
    return pd.DataFrame(rows, columns=NAMES)


def text(rows):
    return frame(rows).to_csv(index=False).encode()


FORMATS = {
    "xlsx": lambda rows: workbook(data=[NAMES, *rows]),
    "dta 114": lambda rows: saved(frame(rows).to_stata, version=114),
    "dta 118": lambda rows: saved(frame(rows).astype({"math": "float32"}).to_stata, version=118),
    "parquet": lambda rows: frame(rows).astype({"math": "float32"}).to_parquet(),
    "parquet with an index": lambda rows: frame(rows).set_index("worker").to_parquet(),
    "gz": lambda rows: gzip.compress(text(rows)),
    "bz2": lambda rows: bz2.compress(text(rows)),
    "xz": lambda rows: lzma.compress(text(rows)),
    "zip": lambda rows: zipped({"d/": "", "d/w.csv": text(rows), "__MACOSX/d/._w.csv": "?"}),
    "zipped xlsx": lambda rows: zipped({"w.xlsx": FORMATS["xlsx"](rows)}),
    "dta.gz": lambda rows: gzip.compress(FORMATS["dta 118"](rows)),
}


@pytest.mark.parametrize("save", FORMATS.values(), ids=list(FORMATS))
class TestEveryFormat:
    def test_points_and_names(self, read, save):
        pair = read(save(ROWS), save(ROWS), weight="count")
        assert pair.arrays[0].tolist() == POINTS
        assert pair.x.row_names() == ["Zoë", "007", "poet"]

    def test_totals(self, read, save):
        assert read(save([*ROWS, ["All", 0.62, 0.55, 500]])).arrays[0].tolist() == POINTS

    def test_missing_values(self, read, save):
        data = save([ROWS[0], ["new", None, 0.5, 1], *ROWS[1:]])
        with pytest.raises(ValueError, match=r"row 3, column 'math': .*drop_missing"):
            read(data)
        assert read(data, drop_missing=True).arrays[0].tolist() == POINTS

    def test_a_file_cut_short_is_named(self, read, save):
        data = save(ROWS)
        with pytest.raises(ValueError, match=r"x\.csv cannot be opened as"):
            read(data[: len(data) // 2])

    def test_a_file_that_expands_too_far_is_refused(self, read, save, monkeypatch):
        monkeypatch.setattr(sheet, "MOST_BYTES", 5000)
        with pytest.raises(ValueError, match=r"expands to more than 0\.005 MB"):
            read(save([["a" * 200, 1, 2, 3]] * 50))


def test_a_sheet_with_a_stray_far_cell_is_refused(read):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    with pytest.raises(ValueError, match="limit"):
        read(saved(book.save))


def test_a_sheet_may_have_titles_margins_dates_and_numbers_as_text(read):
    body = [[None, *row, date(2020, 1, 2)] for row in ROWS]
    body[1][2] = "0,6"
    pair = read(workbook(data=[[], [None, "Staff"], [], [None, *NAMES, "hired"], *body]))
    assert pair.arrays[0].tolist() == POINTS
    assert list(pair.x.table.cells.loc[5]) == ["Zoë", "1", "0.125", "120", "2020-01-02"]


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1/3"])
def test_a_formula_with_no_result_is_missing(read, cell):
    data = workbook(data=[NAMES, ["new", cell, 1, 1], *ROWS])
    with pytest.raises(ValueError, match=r"sheet 'data', row 2, column 'math': .*formula"):
        read(data)
    assert read(data, drop_missing=True).x.dropped == 1


def test_choosing_a_sheet(read):
    pages = {"hidden": [NAMES, ROWS[0]], "Notes": [["From a survey"]], "Old staff": [NAMES, *ROWS]}
    assert read(workbook(**pages)).x.warnings == []
    data = workbook(**pages, new=[NAMES, ROWS[2]])
    assert "first of the sheets ['Old staff', 'new']" in read(data).x.warnings[0]
    for name, count in (("old_staff", 3), ("new", 1), ("4", 1), ("hidden", 1)):
        assert len(read(data, sheet=name).arrays[0]) == count
    with pytest.raises(ValueError, match="no sheet 'neu'; did you mean 'new'"):
        read(data, sheet="neu")


def test_statas_value_labels_are_categories_unless_they_are_asked_for(read):
    codes = pd.DataFrame({"math": [0.5, 0.25], "verbal": np.int8([1, 2])})
    data = saved(codes.to_stata, value_labels={"verbal": {1: "low", 2: "high"}})
    assert list(read(data, data).x.table.cells["verbal"]) == ["low", "high"]
    assert read(data, data, columns=["math", "verbal"]).arrays[0].tolist() == [[0.5, 1], [0.25, 2]]


def test_without_arrow_the_message_says_what_to_install(read, monkeypatch):
    data = FORMATS["parquet"](ROWS)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"'parquet' extra.*pip install 'pyarrow'"):
        read(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"$FL2@(#) SPSS", "is an SPSS file"), (zipped({"a.csv": "", "b.csv": ""}), "unpack it")],
)
def test_what_is_not_read_is_named(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("encoding", "shown", "names"),
    [
        ("cp1250", "Windows-1250", "Baťa clerk poet"),
        ("cp1250", "Windows-1250", "Łukasz Wójcik Żółć"),
        ("cp1251", "Windows-1251", "аналитик клерк поэт"),
        ("cp1252", "Windows-1252", "René François Hélène"),
        ("cp1252", "Windows-1252", "José Muñoz Peña"),
        ("cp1253", "Windows-1253", "Γιώργος Μαρία Νίκος"),
        ("gbk", "GBK", "分析师 职员 诗人"),
        ("shift_jis", "Shift-JIS", "アナリスト 事務員 詩人"),
        ("cp949", "CP949", "분석가 사무원 시인"),
    ],
)
@pytest.mark.parametrize("plain_rows", [0, 2000])
def test_code_pages_are_detected_and_named(read, encoding, shown, names, plain_rows):
    rows = [ROWS[2]] * plain_rows + [[name, *row[1:]] for name, row in zip(names.split(), ROWS)]
    table = read(text(rows).decode().encode(encoding)).x.table
    assert list(table.cells["worker"])[-3:] == names.split()
    assert f"read as {shown}" in table.notes[0]
