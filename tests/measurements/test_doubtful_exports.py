"""What cannot be read for certain is refused with its remedy, or read with a warning."""

import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

from uqlib import InputError, read_series
from uqlib.measurements import sheets
from uqlib.measurements.source import ChoiceError

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
TWO = "time,Flow in,Flow out,Note\n2021-03-01 10:00,1,2,a\n2021-03-01 10:05,3,4,b"
LOCATIONS = ";flows\nL8\n01/13/2021 0:00 1\n01/13/2021 0:05 2\n;next\n17\n01/13/2021 0:00 3\n"


def column(*texts, separator=","):
    lines = [f"2021-03-01 10:{k:02}{separator}{text}" for k, text in enumerate(texts)]
    return "\n".join([f"time{separator}Q", *lines])


@pytest.mark.parametrize(
    ("text", "given", "argument", "choices"),
    [
        (TWO, {}, "column", ["Flow in", "Flow out"]),
        (TWO, {"column": "flow"}, "column", ["Flow in", "Flow out"]),
        (TWO, {"column": "Note"}, "column", ["Flow in", "Flow out"]),
        (TWO, {"column": 0}, "column", ["Flow in", "Flow out"]),
        (TWO, {"column": 9}, "column", ["Flow in", "Flow out"]),
        ("t,Q,Q\n2021-03-01,1,2", {}, "column", [1, 2]),
        ("t,Sensor,Battery\n2021-03-01,1.5,12", {}, "column", ["Sensor", "Battery"]),
        (LOCATIONS, {}, "column", ["L8", "17"]),
        (LOCATIONS.replace(":00 ", ":00\t").replace(":05 ", ":05\t"), {}, "column", ["L8", "17"]),
        ("Outlet\n2021-03-01 1.5 2\n2021-03-02 2.5 3", {}, "column", [1, 2]),
        ("site,t,Q\nA,2021-03-01,1\nA,2021-03-02,1\nB,2021-03-01,2\nB,2021-03-02,2", {}, "column",
         ["A: Q", "B: Q"]),
        ("01/02/2021 10:00,1\n01/02/2021 10:05,2", {}, "dayfirst", [True, False]),
        ("01/02/2021,1\n02/02/2021,2\n03/02/2021,2", {}, "dayfirst", [True, False]),
        (column("1,234", "2,500", separator="\t"), {}, "decimal", [".", ","]),
        (column("987", "1.012", separator=";"), {}, "decimal", [".", ","]),
        ("10:00,1\n10:05,2", {}, "start", []),
        ("1.5\n2.5", {"step": "1h"}, "start", []),
        ("1.5\n2.5", {"start": "2021-03-01"}, "step", []),
    ],
)  # fmt: skip
def test_a_doubt_names_the_argument_and_each_choice_settles_it(
    read, text, given, argument, choices
):
    with pytest.raises(ChoiceError, match=rf"gauge\.csv.*Pass.* {argument}") as caught:
        read(text, **given)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.argument, error.choices) == (argument, choices)
    answers = {str(read(text, **{argument: choice}).to_dict()) for choice in choices}
    assert len(answers) == len(choices)


@pytest.mark.parametrize("wanted", ["Flow out", "flow o", 2, "2"])
def test_a_column_by_name_beginning_or_position(read, wanted):
    assert read(TWO, column=wanted).tolist() == [2, 4]


def test_locations(read):
    assert read(LOCATIONS, column="L8").tolist() == [1, 2]
    assert read(LOCATIONS, column="17").to_dict() == {pd.Timestamp("2021-01-13"): 3}


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("01/02/2021 23:50,1\n01/02/2021 23:55,1\n02/02/2021 00:00,1", "2021-02-01"),
        ("01/02/2021 23:50,1\n01/02/2021 23:55,1\n01/03/2021 00:00,1", "2021-01-02"),
        ("01/02/2021,1\n01/13/2021,1", "2021-01-02"),
        ("Date (dd/mm/yyyy),Q\n01/02/2021,1", "2021-02-01"),
        (";;SWMM series\n01/02/2021 0:00 1", "2021-01-02"),
        ("01/02/98,1\n13/02/98,1", "1998-02-01"),
        ("98-02-01,1\n98-02-02,1", "1998-02-01"),
    ],
)
def test_decisive_evidence_settles_the_order_of_day_and_month(read, text, first):
    assert str(read(text).index[0].date()) == first


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["1.234,5", "1.000", "2,5"], [1234.5, 1000, 2.5]),
        (["1,234.5", "1,000", "2.5"], [1234.5, 1000, 2.5]),
        (["1,234", "0,987"], [1.234, 0.987]),
        (
            ["1\u202f234,5", "1'000", "−2", "3-", "1,5E-3", ".5"],
            [1234.5, 1000, -2, -3, 0.0015, 0.5],
        ),
        (["", "NAN", "#N/A", "---", "n/a", "-INF", "#DIV/0!", "1"], [NAN] * 7 + [1]),
        (["9999", "8000", "-99", "-80", "999"], [9999, 8000, -99, -80, 999]),
    ],
)
def test_numbers(read, texts, values):
    np.testing.assert_array_equal(read(column(*texts, separator=";")), values)


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        (column(1, -9999, 2), "line 3: '-9999' is taken as a code", [1, NAN, 2]),
        (
            column(1, "9999.0", "-999.99", "1e30"),
            "3 in all, on lines 3, 4 and 5",
            [1, NAN, NAN, NAN],
        ),
        (column("Ice", "Ice", 2), "line 2: 'Ice'", [NAN, NAN, 2]),
        (column("1.5 E", 2), "text after the number", [1.5, 2]),
        ("t,Q\n2021-03-01,1\nrestart,7\n2021-03-02,2", "line 3: skipped the undated", [1, 2]),
        ("t,Q\n2021-03-01,1\n,7\n2021-03-02,2", "line 3: skipped the undated", [1, 2]),
        (column(1, 2) + "\nTotal,3", "line 4: skipped the undated", [1, 2]),
        ("2021-03-02,2\n2021-03-01,1\n2021-03-03,3", "line 2: .* out of order", [1, 2, 3]),
        ("2021-03-28T01:30+01:00,1\n2021-03-28T03:00+02:00,2", "line 2: the time zone", [1, 2]),
    ],
)
def test_warnings(read, text, message, values):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read(text), values)


@pytest.mark.parametrize(
    ("text", "values"),
    [("Q\n1\n\n3\n4", [1, NAN, 3, 4]), ('Q\n""\n2\n3', [NAN, 2, 3]), ("Q\nNA\n2\n3", [NAN, 2, 3])],
)
def test_a_missing_value_keeps_its_place_in_a_bare_column(read, text, values):
    with pytest.warns(UserWarning, match="blank lines|first row"):
        np.testing.assert_array_equal(read(text, start="2021-03-01", step="1h"), values)


def test_missing_adds_codes_or_keeps_them(read):
    series = read(column("-1.0", "Dry", 2), missing=[-1, "dry"])
    np.testing.assert_array_equal(series, [NAN, NAN, 2])
    assert read(column(1, -9999), missing=[]).tolist() == [1, -9999]


def test_repeated_stamps_are_kept_in_their_order(read):
    assert read("2021-03-01,2\n2021-03-01,1\n2021-03-02,3").tolist() == [2, 1, 3]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows"),
        ("<html><body>Error 404</body></html>", {}, "a web page"),
        ("\1\2\3" * 99, {}, "a binary file"),
        ("PK\3\4 cut short", {}, "no readable xlsx"),
        (TWO, {"column": "Flow uot"}, "Did you mean 'Flow out'"),
        (TWO, {"sheet": "A"}, "no xlsx workbook"),
        (TWO, {"encoding": "klingon"}, "encoding"),
        (TWO, {"dayfirst": "no"}, "true or false"),
        ("2021-02-28,1\n2021-02-30,2", {}, "line 2: this date does not exist"),
        ("13/01/2021,1\n01/14/2021,2", {}, "does not exist"),
        ("13/01/2021,1", {"dayfirst": False}, "change dayfirst"),
        ("2021-02-28 10:61,1", {}, "line 1: there is no such time"),
        (column("1,5", "2,5"), {}, "line 2: the row has more cells"),
        (column(2, "1,234.5", 2), {}, "line 3: the row has more cells"),
        (column(1, '"2', 3, 4), {}, "line 3: a quote is never closed"),
        (column("1 l/s", "2 m3/s"), {}, "mixes the units"),
        (column(1, "(2)", "(3)", "(4)"), {}, "line 3: .* is no number"),
        ("2021-03-01 1 2\n2021-03-02 1 2\n2021-03-03   2", {"column": 1}, "line 3: a value is"),
        ("t,Q\n2021-03-01,1\nt,H\n2021-03-02,2", {}, "line 3: a table with other columns"),
        ("12:00,1\n12:30,1\n01:00,2", {"start": "2021-03-01"}, "without AM or PM"),
        ("10:00,1", {"start": "01/02/2021"}, "start must be a time"),
        ("1\n2", {"start": "2021-03-01", "step": 60}, "step must be a duration"),
        ("1\n2", {"start": "2021-03-01", "step": "0s"}, "step must be positive"),
    ],
)  # fmt: skip
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_an_absent_or_oversized_file_is_named(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="absent.csv: cannot be read"):
        read_series(tmp_path / "absent.csv")
    monkeypatch.setattr(sheets, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="Export a shorter period"):
        read(column(1, 2, 3))


def test_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    for title, value in [("Inlet", 1.234), ("Outlet", 987)]:
        page = book.create_sheet(title)
        page.append(["2021-03-01", value])
        page.append(["2021-03-02", 100])
    book.save(path := tmp_path / "gauges.xlsx")
    with pytest.raises(ChoiceError) as caught:
        read_series(path)
    assert (caught.value.argument, caught.value.choices) == ("sheet", ["Inlet", "Outlet"])
    assert read_series(path, sheet="in").tolist() == [1.234, 100]
    assert read_series(path, sheet=2).tolist() == [987, 100]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('"Provincia";"XY"\n\n"gg/mm/aaaa";"Q";"Tipo"\n01/02/2023;1,5;V\n02/02/2023;2,5;V', {}),
        ("mm/gg/aaaa;Q\n02/01/2023;1,5\n02/02/2023;2,5", {}),
        ("Datum (JJ.MM.TT);Q\n23.02.01;1,5\n23.02.02;2,5", {}),
        ("agno,mes,dia,Q\n2023,2,1,1.5\n2023,2,2,2.5", {"column": "Q"}),
        ("vuosi,kuukausi,päivä,Q\n2023,2,1,1.5\n2023,2,2,2.5", {}),
    ],
)
def test_headings_of_dates_in_other_languages(read, text, options):
    series = read(text, **options)
    assert series.name == "Q"
    assert series.to_dict() == {pd.Timestamp("2023-02-01"): 1.5, pd.Timestamp("2023-02-02"): 2.5}


@pytest.mark.parametrize(
    "block",
    [
        "23-06-13 08:0{0}:00\nSYS: OK\nFlow  {0}.5 m3/h\nVel:  0.{0} m/s\n\n",
        "Time,2023-06-13 08:0{0}\nFlow,{0}.5\nLevel,0.{0}\n",
        "2023-06-13 08:0{0}\n{0}.5\n",
    ],
)
def test_several_lines_for_each_reading_are_refused_as_such(read, block):
    with pytest.raises(InputError, match="line .*one row for each time"):
        read("".join(map(block.format, range(4))))


def test_two_series_without_names_are_not_averaged(read):
    first, second = (
        "".join(f"2021-03-0{day},{day + more}\n" for day in range(1, 5)) for more in (0, 7)
    )
    with pytest.raises(InputError, match="more than once, with different values"):
        read(first + second)
