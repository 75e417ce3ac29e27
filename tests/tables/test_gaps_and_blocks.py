"""Which lines of a text file are rows: gaps, footers and blocks."""

import numpy as np
import pytest

from samsara_torch.errors import DataError

ROWS = [[x, y] for x, y in enumerate([1.5, 7.25, 3.5, 9.5, 2.5, 4.5])]


def lines(rows=ROWS, gap=","):
    return "".join(gap.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "cell", ["", '""', "NaN", "NA", "n/a", "#N/A", "#DIV/0!", "--", r"\nodata"]
)
@pytest.mark.parametrize("row", [0, 2, 5])
def test_a_gap_leaves_its_row_out_and_the_others_in_place(read, cell, row):
    kept = [i for i in range(6) if i != row]
    for column in (0, 1):
        cells = [list(each) for each in ROWS]
        cells[row][column] = cell
        for gap in ",;\t" + " " * bool(cell):
            table = read(lines([["x", "y"], *cells], gap))
            assert table.values.tolist() == [ROWS[i] for i in kept] and table.rows.tolist() == kept
            assert "1 of 6 rows" in table.notes[-1]
    table = read("y\n" + lines([each[1:] for each in cells]))
    assert table.single().tolist() == [ROWS[i][1] for i in kept] and table.rows.tolist() == kept


def test_empty_lines_that_are_no_gaps(read):
    assert read("y\n\n1.5\n\n2.5\n\n3.5\n\n").rows.tolist() == [0, 1, 2]
    assert read("x,y\n0,1.5\n\n1,2.5\n,\n3,3.5\n,\n").rows.tolist() == [0, 1, 3]


def test_gaps_in_unused_columns_cost_nothing(read):
    table = read("date,y,a,b,c,who\n2024-01-30,1.5,7,,,x\n,2.5,,,,y\n2024-02-01,3.5,,8,,\n")
    assert table.names == ("y", "a", "b") and not len(table.values)
    assert np.isnan(table.whole.values).sum() == 4
    assert table.select("y")[0].tolist() == [1.5, 2.5, 3.5] and not table.subset(["y"]).notes
    dated = table.subset(["date", "y"])
    assert dated["date"].tolist() == [19752, 19754] and dated.rows.tolist() == [0, 2]
    assert "1 of 3 rows" in dated.notes[0]
    assert table.subset(["y", "who"]).texts["who"].tolist() == ["x", "y"]
    with pytest.raises(DataError, match="every row has a gap"):
        table.select("a", "b")
    assert read("x,y,z\n0,1.5,2\n" + lines().replace("\n", ",\n"))["z"].tolist() == [2]


@pytest.mark.parametrize(
    "footer",
    [
        ">>>>>End Data<<<<<",
        "END",
        "---",
        "6 rows",
        "\nExported on 2024-01-31 by lab 5\nChecksum: 4711",
        "6 rows were written",
        "Total,28.75",
        "Points,6",
        "[Footer]\n" + "Gain 2 = 1.5\n" * 20,
    ],
)
@pytest.mark.parametrize("gap", ",\t ")
def test_a_footer_is_skipped(read, footer, gap):
    table = read(">>>>>Begin Data<<<<<\n" + lines(gap=gap) + footer.replace(",", gap))
    assert table.values.tolist() == ROWS and "footer" in " ".join(table.notes)


@pytest.mark.parametrize("gap", ",\t ")
def test_a_row_of_fill_values_is_no_data(read, gap):
    assert read(lines(gap=gap) + f"-999{gap}-9999.0\n").values.tolist() == ROWS
    assert read(lines(gap=gap) + f"-999{gap}3\n").values.tolist() == [*ROWS, [-999, 3]]


def test_totals_are_no_data(read):
    assert read("site,v\na,1.5\nb,2\nTotal,3.5\n").single().tolist() == [1.5, 2]
    assert read("v\n1.5\n2.5\nEND\n").single().tolist() == [1.5, 2.5]
    assert read("sample,v\na,1.5\nStd1,2\n").single().tolist() == [1.5, 2]


@pytest.mark.parametrize("damage", ["sensor error", "err,err", "3", "3,4,5", "3,1.5x", "x3,1.5"])
def test_a_damaged_row_is_named(read, damage):
    with pytest.raises(DataError, match="line 5: "):
        read(f"x,y\n{lines(ROWS[:3])}{damage}\n{lines(ROWS[3:])}")
    if "3" in damage:
        with pytest.raises(DataError, match="line 8: "):
            read(f"x,y\n{lines()}{damage}\n")


LATER = [[x + 10, y] for x, y in ROWS]


@pytest.mark.parametrize(
    ("first", "between", "second"),
    [
        ("# Region: 0\n# x y\n", "\n# Region: 1\n# x y\n", ROWS),
        ("# Region: C1s\n", "# Region: O1s\n", LATER),
        ("# scan A\n", "\n# scan B\n", LATER),
        ("x y\n", "x y\n", LATER),
        ("Scan 1\nx y\n", "END\n\nScan 2\nx y\n", ROWS),
        ("x y\n", "\n\n", ROWS),
        ("", "\n", ROWS[::-1]),
        ("", "# again\n", ROWS[1:]),
    ],
)
def test_blocks_are_chosen_or_joined_only_on_request(read, first, between, second):
    content = first + lines(gap=" ") + between + lines(second, " ")
    with pytest.raises(DataError, match=r"2 blocks.*0: lines.*1: lines.*data.dataset=all"):
        read(content)
    for dataset, rows in ((0, ROWS), (1, second), ("all", ROWS + second)):
        table = read(content, dataset=dataset)
        assert table.values.tolist() == rows
        assert "x y" not in first or table.names == ("x", "y")


def test_blocks_of_other_shapes(read):
    for content in (
        "v\n1.5\n2.5\nv\n3.5\n4.5\n",
        "x,y\n" + lines() + "\nx,y,z\n" + lines([[*row, 1] for row in LATER] * 2),
        "\n".join(["".join(f"2024-01-{day},1.5\n" for day in (13, 14, 15))] * 2),
    ):
        with pytest.raises(DataError, match="2 blocks"):
            read(content)
    with pytest.raises(DataError, match="other columns"):
        read("x,y\n" + lines() + "\ny,x\n" + lines(), dataset="all")


@pytest.mark.parametrize(
    "between", ["\n", "\n\n", "# lamp changed\n", "\n# Note: b\n", "# 3,2.5\n"]
)
def test_a_comment_or_an_empty_line_starts_no_block(read, between):
    for rows in (ROWS, [row[::-1] for row in ROWS]):
        content = "# Note: a\nx,y\n" + lines(rows[:3]) + between + lines(rows[3:])
        assert read(content).values.tolist() == rows
