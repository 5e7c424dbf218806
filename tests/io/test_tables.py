"""Files as people save them give the same points as clean ones, or a message that says why not."""

import re

import numpy as np
import pytest

CLEAN = "name,math,verbal\nZoë,0.5,1.25\nNA,1234.5,-0.75\n007,2,3\n"
POINTS = [[0.5, 1.25], [1234.5, -0.75], [2, 3]]
SEMICOLONS = CLEAN.replace(",", ";")
DECIMAL_COMMAS = SEMICOLONS.replace(".", ",")

SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-le without a mark": CLEAN.encode("utf-16-le"),
    "utf-16-be without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "decimal commas": DECIMAL_COMMAS,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands points": DECIMAL_COMMAS.replace("1234", "1.234"),
    "thousands spaces": DECIMAL_COMMAS.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "Excel's Unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Firms of 2024\n" + CLEAN,
    "padded title": "Firms,,\n,,\n" + CLEAN,
    "title with a comma": "Firms, 2024\n" + DECIMAL_COMMAS,
    "export details": "Source,survey\nRows,3\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\nNA", "\n\n  \n,,\nNA") + "\n,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "header case and spaces": CLEAN.replace("math,verbal", " MATH , Ver_bal"),
    "spaces around quotes": CLEAN.replace("Zoë,0.5", '"Zoë" , "0.5"'),
    "other notations": CLEAN.replace("0.5", "+.5").replace("-0.75", "−7.5E-1"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "percentages": CLEAN.replace("0.5", "50%").replace("1.25", "125 %"),
    "full-width digits": CLEAN.replace("1234.5", "１２３４．５").replace("-0.75", "－０.７５"),
    "full-width commas": CLEAN.replace(",", "，"),
    "totals": CLEAN + "Total,1237,3.5\n",
    "column order": "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.split()),
}

BROKEN = [
    (CLEAN.replace("1234.5", "many"), "row 3, column 'math': .*'many'.*x_labels"),
    (CLEAN.replace("1234.5", ""), "row 3, column 'math': .*a blank"),
    (CLEAN.replace("1234.5", "nan"), "row 3, column 'math': .*'nan'"),
    (CLEAN.replace("1234.5", "1e999"), "row 3, column 'math': .*too large"),
    ("math,verbal\n?,1\n2,?\n", "row 2, column 'math': .*such cells: math,verbal"),
    ("math,verbal\nlow,1\nhigh,2\n", "row 2, column 'math': .*'low'"),
    ('Title\n\nname,math,verbal\n"a\nb",1,2\n\nc,3,x\n', "row 7, column 'verbal'"),
    (CLEAN.replace(",-0.75", ""), "row 3, column 'verbal': this row has 2 cells"),
    (CLEAN.replace("-0.75", "-0,75"), "row 3, column 4: this row has 4 cells"),
    ("math,verbal,note\n1,2,\n3,5,4,\n", "row 3, column 4: this row has 4 cells"),
    (CLEAN.replace("NA", '"NA'), "row 3: a quoted cell"),
    (CLEAN.replace("verbal", "Math"), "row 1, column 3: 'Math' is also the name of column 2"),
    (CLEAN.replace("math", ""), "row 1, column 2: .*no name"),
    ("math;verbal\n1.234;2\n3;4\n", "row 2, column 'math': .*1.234 or 1234.*x_decimal"),
    ('math,verbal\n1,2\n"1,234",4\n', "row 3, column 'math': .*1234 or 1.234.*x_decimal"),
    ("math;verbal\n1,5;2,5\n3.5;4\n", "row 3, column 'math': .*decimal comma"),
    ("1,2\n3,4\n", "row 1, column 1: .*x_header_row"),
    ("1,2\nmath,verbal\n3,4\n", "row 1, column 1: .*x_header_row"),
    (CLEAN.replace("\nZoë", "\n,cm,kg\nZoë"), "row 2, column 'math': .*delete this row"),
    (CLEAN + "Source: a survey\n", "row 5, .*x_last_row"),
    (CLEAN.encode() + b"Ren\xe9,1,2\n", "row 5, character 4: "),
    (b"PK\x03\x04\x14\x00", "workbook"),
    ("name,math,verbal\n", "no rows of data"),
    ("name\nZoë\n", "no column of numbers"),
    ("\n", "is empty"),
]


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_as_the_clean_file(read, form):
    pair = read(SAVED[form])
    assert pair.arrays[0].tolist() == POINTS
    assert pair.x.labels == ["name"]
    assert list(pair.x.table.cells["name"]) == ["Zoë", "NA", "007"]


@pytest.mark.parametrize(("content", "message"), BROKEN)
def test_a_broken_file_gets_one_line_that_says_where(read, content, message):
    with pytest.raises(ValueError, match=rf"x\.csv.*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "settings", "expected"),
    [
        ("math;verbal\n1.234;2\n", {"x_decimal": ","}, [[1234, 2]]),
        ("math;verbal\n1.234;2\n", {"decimal": "."}, [[1.234, 2]]),
        ("1,2\n3,4\n", {"x_header_row": 0}, [[1, 2], [3, 4]]),
        ("1,2\n3,4\n", {"x_header_row": 1}, [[3, 4]]),
        ("math verbal\n1 2\n", {"x_delimiter": " "}, [[1, 2]]),
        (CLEAN + "Total,1237,3.5\n", {"x_last_row": 4}, POINTS),
        (CLEAN + "Total,1237,3.5\n", {"x_last_row": 5}, [*POINTS, [1237, 3.5]]),
        (CLEAN.replace("Zoë", "Иван").encode("cp1251"), {"encoding": "cp1251"}, POINTS),
        ("math,verbal\n1,?\n2,3\n", {"x_labels": ["verbal"]}, [[1], [2]]),
    ],
)
def test_the_option_in_the_message_settles_it(read, content, settings, expected):
    assert read(content, **settings).arrays[0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("math,verbal\n1.234,2.000\n", [[1.234, 2]]),
        ("math;verbal\n1,234;0,500\n", [[1.234, 0.5]]),
        ("math\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("math,verbal\n0,0\n1,0\n0,1\n1,1\n", [[0, 0], [1, 0], [0, 1], [1, 1]]),
    ],
)
def test_what_only_looks_doubtful_needs_no_option(read, content, expected):
    assert read(content).arrays[0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (SAVED["title"], "row 1 is above the header and was skipped: 'Firms of 2024'"),
        (SAVED["cp1252"], "read as Windows-1252"),
        (SAVED["thousands commas"], "'1,234.5' in row 3 is 1234.5"),
        ("math\n1\n\n2\n", "empty rows were skipped: 1, from row 3"),
        ("math,verbal,age\n1,2,3\n", "no match: ['age']"),
        ("math,verbal,count\n1,2,3\n", "if 'count' holds weights"),
        ("p,q\n1,2\n", "by position"),
    ],
)
def test_whatever_is_assumed_or_left_out_is_noted(read, content, note):
    assert note in " ".join(read(content).x.table.notes)


def test_identifiers_are_not_coordinates(read):
    pair = read(",firm_id,zip,math\n0,5,01234,7\n", ",firm_id,zip,math\n0,6,91234,8\n")
    assert pair.x.labels == pair.y.labels == ["", "firm_id", "zip"]
    assert pair.x.columns == pair.y.columns == ["math"]


@pytest.mark.parametrize("name", ["firmid", "pid", "ID_worker", "idcode", "paid"])
def test_identifiers_are_known_by_their_usual_names(read, name):
    table = f"{name},math\n5,7\n"
    assert (read(table, table).x.labels == [name]) == (name != "paid")


@pytest.mark.parametrize("end", ["", ",,"])
def test_footnotes_below_an_empty_row_are_skipped(read, end):
    table = "name,math,verbal\na,1,2\nb,3,5\n"
    pair = read(f"{table}Total,4,7\n{end}\nSource: a survey{end}\n* rounded{end}\n")
    assert pair.arrays[0].tolist() == [[1, 2], [3, 5]]
    assert "row 6 is below the table and was skipped: 'Source: a survey'" in pair.x.table.notes
    for last in ("c,,", "\nc,1,"):  # a point that lacks its numbers is no footnote
        with pytest.raises(ValueError, match="expected a number, got a blank"):
            read(table + last)


def test_a_year_in_both_tables_is_warned_of(read):
    table = "year,math\n2020,1\n"
    assert "'year' was taken for a coordinate" in read(table, table).x.warnings[0]
    assert read(table, table, labels=["year"]).x.warnings == []


def test_columns_that_partly_match_must_be_chosen(read):
    typo = "math,verbl\n1,2\n"
    with pytest.raises(ValueError, match="x_columns and y_columns"):
        read(typo)
    pair = read(typo, x_columns=["verbl", "math"], y_columns=["verbal", "math"])
    assert [array.tolist() for array in pair.arrays[:2]] == [[[2, 1]], [[2, 1], [4, 3]]]


def test_a_chosen_column_is_never_dropped(read):
    with pytest.raises(ValueError, match="cannot match"):
        read("math,verbal,age\n1,2,3\n", x_columns=["math", "verbal", "age"])
    with pytest.raises(ValueError, match="no column 'maths'; did you mean 'math'"):
        read(CLEAN, columns=["maths"])


def test_weights(read):
    pair = read("math,Count,verbal\n1,30,2\n3,0,4\n", x_weight="count")
    assert pair.arrays[0].tolist() == [[1, 2], [3, 4]]
    assert pair.arrays[2].tolist() == [30, 0]
    with pytest.raises(ValueError, match="row 3, column 'w': a weight cannot be negative"):
        read("math,w\n1,1\n2,-1\n", x_weight="w")
    with pytest.raises(ValueError, match="every weight is 0"):
        read("math,w\n1,0\n", x_weight="w")


@pytest.mark.parametrize(
    ("firms", "settings", "productivity"),
    [
        ("productivity,math,verbal\n2,0.25,0.75", {}, 2),
        ("alpha_verbal,alpha_math,Productivity,age\n0.75,0.25,2,9", {}, 2),
        ("verbal,A,math\n0.75,2,0.25", {}, 2),
        ("A,first,second\n2,0.25,0.75", {}, 2),
        ("verbal,math\n0.75,0.25", {}, 1),
        ("verbal,math,tfp\n0.75,0.25,2", {"columns": ["math", "verbal"]}, 2),
        ("p,q,r,s\n0.75,0.25,2,9", {"x_columns": ["r", "q", "p"]}, 2),
    ],
)
def test_ces_finds_productivity_and_an_alpha_for_each_skill(read, firms, settings, productivity):
    x, y, _, _ = read(firms, cost="ces", **settings).arrays
    np.testing.assert_array_equal(x, [[productivity, 0.25, 0.75]])
    np.testing.assert_array_equal(y, [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("firms", "message"),
    [
        ("p,q\n1,2", "CES needs a productivity"),
        ("math,verbal,count\n1,2,3", "CES needs a productivity"),
        ("math,verbal,age,sales\n1,2,3,4", "CES needs a productivity"),
        ("firm,tfp\nAcme,2", "CES needs each firm's intensity"),
        ("tfp,math,verbal\n1,2,-3", "row 2, column 'verbal': CES takes no negative"),
    ],
)
def test_ces_refuses_what_it_cannot_tell(read, firms, message):
    with pytest.raises(ValueError, match=message):
        read(firms, cost="ces")
