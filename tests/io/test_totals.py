"""A row of totals is told by its numbers, and a real point is not taken for one."""

import re

import numpy as np
import pytest

HEADER = "worker,math,verbal,count\n"
ROWS = "quant,1.0,0.1,120\nclerk,0.6,0.6,300\npoet,0.1,1.0,80\n"
POINTS = [[1, 0.1], [0.6, 0.6], [0.1, 1]]


@pytest.mark.parametrize("weight", ["count", None])
@pytest.mark.parametrize(
    "last",
    [
        "All,0.62,0.54,500",  # weighted means
        "Итого,0.616,0.544,500",
        ",0.62,0.54,500",
        "Ensemble,0.57,0.57,500",  # plain means
        "合计,1.7,1.7,500",  # sums
        "Razem,308,272,500",  # weighted sums
        "All,62%,54%,500",
        "Mean,0.567,0.567,166.7",
        "Gesamt,1.7,1.7,500\nMittelwert,0.57,0.57,166.7",
        "Moyenne,0.57,0.57,166.7\nSomme,1.7,1.7,500",
    ],
)
def test_a_summary_below_the_data_is_left_out(read, last, weight):
    pair = read(HEADER + ROWS + last, x_weight=weight)
    assert pair.arrays[0].tolist() == POINTS
    assert "row 5 was left out" in pair.x.warnings[0]


@pytest.mark.parametrize("last", ["Total,,,500", "Alle,-,-,500", ",,,500"])
@pytest.mark.parametrize("drop_missing", [False, True])
def test_a_total_of_the_weights_alone_is_no_missing_value(read, last, drop_missing):
    pair = read(HEADER + ROWS + last, x_weight="count", drop_missing=drop_missing)
    assert (pair.arrays[2].tolist(), pair.x.dropped) == ([120, 300, 80], 0)


def test_totals_are_found_above_the_data_and_above_a_footnote(read):
    total = "All,0.62,0.54,500\n"
    for text in (total + ROWS, ROWS + total + "Source: a survey,,,"):
        assert read(HEADER + text, x_weight="count", drop_missing=True).arrays[0].tolist() == POINTS


def test_a_total_may_add_numbers_of_both_signs(read):
    pair = read("name,u,v\na,-1.5,20.25\nb,0.5,-3\nc,12,0.001\nd,-7,4\nTotal,4.0,21.251")
    assert len(pair.arrays[0]) == 4 and "row 6 was left out" in pair.x.warnings[0]


def test_the_centre_of_a_symmetric_cloud_is_kept(read):
    assert len(read("u,v\n1,0\n-1,0\n0,1\n0,-1\n0,0").arrays[0]) == 5


def test_the_option_in_the_warning_keeps_the_row(read):
    text = HEADER + ROWS + "All,0.62,0.54,500"
    assert read(text, x_weight="count").x.warnings[0].endswith("set x_last_row to 5")
    kept = read(text, x_weight="count", x_last_row=5)
    assert (len(kept.arrays[0]), kept.x.warnings) == (4, [])


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (ROWS + "boss,0.9,0.9,500", "row 5 was kept, though its 'count' is the sum.*to 4"),
        ("quant,1,0,25\npoet,0,1,25\nclerk,0.5,0.5,50", "row 4 was kept"),
        (ROWS + "Moyenne,0.57,0.57,166.7", "row 5 was kept, though it is the mean"),
        (ROWS + "Subtotal,0.6,0.5,500\nsage,1,1,7", r"labelled as totals were kept: \[5\]"),
    ],
)
def test_a_doubtful_row_is_kept_with_a_warning(read, rows, warning):
    pair = read(HEADER + rows, x_weight="count")
    assert len(pair.arrays[0]) == len(rows.split("\n"))
    assert re.search(warning, *pair.x.warnings)


@pytest.mark.parametrize(
    ("last", "message"),
    [("Total,9,9,9", "totals, but its numbers do not add up"), ("Total,,,500", "x_last_row 4")],
)
def test_a_total_that_cannot_be_checked_stops_the_run(read, last, message):
    with pytest.raises(ValueError, match=f"row 5, .*{message}"):
        read(HEADER + ROWS + last)


def test_one_short_column_proves_nothing(read):
    short, long = read("math\n10\n1\n2\n3\n4\n"), read("math\n1\n2\n3\n4\n5\n6\n7\n8\n36\n")
    assert (len(short.arrays[0]), len(long.arrays[0])) == (5, 8)
    assert "row 2 was kept" in short.x.warnings[0]


def test_random_tables_lose_their_totals_and_nothing_else(read):
    rng = np.random.default_rng(0)
    for _ in range(25):
        size, decimals = rng.integers(3, 30), rng.integers(1, 4)
        skills, counts = rng.lognormal(size=(size, 2)).round(decimals), rng.integers(1, 500, size)
        text = HEADER + "".join(f"w,{p},{q},{n}\n" for (p, q), n in zip(skills, counts))
        means = np.average(skills, axis=0, weights=counts)
        for last in ("", f"Toți,{means[0]:.2f},{means[1]:.2f},{counts.sum()}"):
            pair = read(text + last, x_weight="count")
            assert pair.arrays[0].tolist() == skills.tolist()
            assert len(pair.x.warnings) == bool(last)
