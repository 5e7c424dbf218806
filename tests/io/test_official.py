"""Invented tables in the layouts of statistical offices."""

import io

import numpy as np
import openpyxl
import pytest

OCCUPATIONS = """code,title,group,employment,math,verbal
00-0000,"Total, all occupations",total,1000,0.8,0.9
11-0000,Office,major,600,0.7,1.0
11-1010,Clerks,detailed,350,0.6,0.7
11-1020,Editors,detailed,240,0.4,1.7
15-0000,Technical,major,400,1.3,0.4
15-1010,Programmers,detailed,150,1.6,0.4
15-1020,Mechanics,detailed,245,1.0,0.3
"""
DETAILED = [[0.6, 0.7], [0.4, 1.7], [1.6, 0.4], [1.0, 0.3]]
LONG = "code,Title,Element ID,Element Name,Scale ID,Data Value,Standard Error,jobs\n" + "".join(
    f"{code},{title},2.A.{k},{skill},{scale},{value + shift},0.{code}{k}{shift},{jobs}\n"
    for code, title, jobs, values in ((11, "Clerks", 30, (1, 2)), (15, "Poets", 5, (3, 4)))
    for k, (skill, value) in enumerate(zip(("Math", "Verbal"), values, strict=True))
    for scale, shift in (("IM", 0), ("LV", 1))
)
PIVOT = {"pivot": ["Element Name", "Data Value"]}


@pytest.mark.parametrize("weight", ["employment", None])
def test_groups_among_their_members_are_warned_of_until_one_level_is_kept(read, weight):
    assert 'where "group=detailed"' in read(OCCUPATIONS, x_weight=weight).x.warnings[-1]
    kept = read(OCCUPATIONS, x_weight=weight, where=["Group=Detailed"])
    assert (kept.arrays[0].tolist(), kept.x.warnings) == (DETAILED, [])


@pytest.mark.parametrize(
    "edits",
    [
        {",total,": ",,", ",major,": ",,", ",detailed,": ",,"},  # the label alone
        {"Total, all occupations": "Yhteensä", ",total,": ",0,", "major": "1", "detailed": "2"},
        {
            "Total, all occupations": "Yhteensä",
            ",total,": ",,",
            "major": "",
            "detailed": "",
            "240": "245",
            "350": "360",
        },
        {'00-0000,"Total, all occupations",total,1000,0.8,0.9\n': ""},
    ],
)
def test_a_hierarchy_shows_in_its_labels_or_in_its_counts(read, edits):
    text = OCCUPATIONS
    for old, new in edits.items():
        text = text.replace(old, new)
    assert "where" in read(text, x_weight="employment").x.warnings[-1]


def test_ordinary_counts_are_not_taken_for_a_hierarchy(read):
    rng = np.random.default_rng(0)
    for _ in range(20):
        counts = np.sort(rng.integers(1, 900, 12))[::-1]
        rows = (f"Total quality {k},{k % 3},{rng.random()},1,{n}\n" for k, n in enumerate(counts))
        text = "job,kind,math,verbal,n\n" + "".join(rows).replace("Total quality 0", "Clerk")
        assert read(text, x_weight="n").x.warnings == []


def test_conditions_on_one_column_are_alternatives_and_the_others_must_all_hold(read):
    pair = read(OCCUPATIONS, where=["group=major", "group=detailed"], x_where=["title!=Office"])
    assert len(pair.arrays[0]) == 5
    assert len(read(OCCUPATIONS, x_where=["employment=240.0"]).arrays[0]) == 1
    for typed in ("detailed.", "ｄｅｔａｉｌｅｄ"):
        text = OCCUPATIONS.replace("detailed", typed, 1)
        assert read(text, where=["group=detailed"]).arrays[0].tolist() == DETAILED


@pytest.mark.parametrize("mark", ["*", "**", "#", "Not available", "-99"])
def test_declared_marks_are_missing_numbers(read, mark):
    text = f"job,math,verbal\n{mark},1,2\nb,{mark},3\nc,4,5\n"
    if mark != "-99":
        with pytest.raises(ValueError, match="row 3") as refusal:
            read(text, drop_missing=True)
        assert f'missing "{mark}"' in str(refusal.value)
    with pytest.raises(ValueError, match="drop_missing"):
        read(text, missing=[mark])
    pair = read(text, missing=["x", mark.upper()], drop_missing=True)
    assert (pair.arrays[0].tolist(), pair.x.row_names()) == ([[1, 2], [4, 5]], [mark, "c"])


def test_a_long_table_is_read_by_following_the_errors(read):
    with pytest.raises(ValueError, match=r'pivot "Element Name,Data Value".* where'):
        read(LONG)
    with pytest.raises(ValueError, match=r'rows 2 and 3 both give .* where "Scale ID=IM"'):
        read(LONG, **PIVOT)
    pair = read(LONG, **PIVOT, where=["Scale ID=LV"], x_weight="jobs")
    assert (pair.arrays[0].tolist(), pair.arrays[2].tolist()) == ([[2, 3], [4, 5]], [30, 5])
    assert pair.x.row_names() == ["Clerks", "Poets"]
    assert len(read(LONG, **PIVOT, x_labels=["Scale ID"]).arrays[0]) == 4


def test_a_long_table_with_other_names_for_the_skills_points_to_the_pivot_too(read):
    text = "job,skill,value,n\na,sums,1,8\na,words,2,8\nb,sums,3,9\nb,words,1,9\n"
    assert "pivot" in read(text).x.warnings[0]
    with pytest.raises(ValueError, match="pivot"):
        read("math,verbal\n0.5,0.5\n", text, "ces")


def test_a_gap_in_a_long_table_is_a_missing_number_in_its_own_row(read):
    text = "job,skill,value\nb,verbal,2\na,math,3\nb,math,1\na,verbal,*\nc,math,7\n"
    with pytest.raises(ValueError, match="row 5, column 'verbal'"):
        read(text, x_pivot=["skill,value"])
    pair = read(text, x_pivot=["skill,value"], missing=["*"], drop_missing=True)
    assert (pair.arrays[0].tolist(), pair.x.dropped) == ([[1, 2]], 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": ["Scale ID"]}, "takes COLUMN=VALUE"),
        ({"where": ["Scael ID=LV"]}, "no column 'Scael ID'"),
        ({"where": ["Title=Poet"]}, "did you mean 'Poets'"),
        ({"where": ["Title=Poets", "code=11"]}, "no row where"),
        ({"pivot": ["Title"]}, "takes two columns"),
        ({"x_first_row": 1}, "below the names in row 1"),
        ({**PIVOT, "where": ["Scale ID=LV"], "x_weight": "Standard Error"}, "must be the same"),
    ],
)
def test_a_wrong_option_is_explained(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(LONG, **options)


@pytest.mark.parametrize(
    "options", [{}, {"x_first_row": 4}, {"x_header_row": 2}, {"x_header_row": 3}]
)
@pytest.mark.parametrize(
    ("upper", "lower"),
    [
        (["job", "Skills", None, "count"], [None, "math", "verbal", None]),
        ([None, "Skills", None, None], ["job", "math", "verbal", "count"]),
        (["job", "Skills", None, "People"], [None, "math", "verbal", "count"]),
    ],
)
def test_a_header_of_two_rows_with_merged_cells(read, upper, lower, options):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["Table 1"], upper, lower, ["a", 1, 2, 10], ["b", 3, 5, 20]):
        book.active.append(row)
    book.active.merge_cells("B2:C2")
    book.save(file)
    pair = read(file.getvalue(), x_weight="count", **options)
    assert (pair.arrays[0].tolist(), pair.x.row_names()) == ([[1, 2], [3, 5]], ["a", "b"])


def test_names_that_repeat_take_that_of_their_group(read):
    pair = read(
        "job,2020,,Now,\n,math,verbal,math,verbal\na,1,2,3,4\n".replace("2020", "Then"),
        x_columns=["Now math", "Now verbal"],
        y_columns=["math", "verbal"],
    )
    assert pair.arrays[0].tolist() == [[3, 4]]


def test_a_row_of_units_is_skipped_as_the_error_says(read):
    text = "job,math,verbal\n,points,points\na,1,2\nb,3,4\n"
    with pytest.raises(ValueError, match="x_first_row 3"):
        read(text)
    assert read(text, x_first_row=3).arrays[0].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("index", ["", "Unnamed: 0", "index"])
def test_an_id_names_rows_before_the_index_of_pandas(read, index):
    assert read(f"{index},id,math,verbal\n0,17,1,2\n1,23,3,4\n").x.row_names() == ["17", "23"]


def test_a_sas_transport_file_and_a_comma_in_a_name_are_recognised(read):
    with pytest.raises(ValueError, match="is a SAS transport file"):
        read(b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!" + bytes(range(256)))
    with pytest.raises(ValueError, match="needs double quotes"):
        read('"math, applied",verbal\n1,2\n', x_columns=["math", "applied", "verbal"])
