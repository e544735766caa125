"""Every line of a table is data, header, or named in a warning."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from uqlib import InputError, read_series
from uqlib.measurements.source import ChoiceError
from uqlib.notices import Notice

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan


def timed(*cells):
    return "".join(f"2023-06-01 10:{k:02},{cell}\n" for k, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("file", "column", "rows", "missing", "first", "last", "total", "warning"),
    [
        ("long_gap.csv", None, 12, 7, 0, 55, 29, None),
        ("wiski_missing.zrx", None, 48, 2, "00:05", "04:00", 1466.3, None),
        ("hec_missing.txt", "FLOW", 4, 1, "00:15", "01:00", 36, "line 4: '-901.0' is taken as"),
        ("period_line.zre", None, 4, 0, "00:05", "00:20", 50, None),
        ("icm_event.csv", "U_FLOW", 48, 0, "00:05", "04:00", 1471.3, None),
        ("icm_event.csv", None, 48, 0, "00:05", "04:00", 1471.3, None),
        ("survey.fdv", None, 48, 0, "00:05", "04:00", 1472, None),
        ("survey.fdv", "depth", 48, 0, "00:05", "04:00", 1472 + 48 * 40, None),
        ("survey.r", None, 12, 0, "00:05", "01:00", 96.6, None),
        ("two_clocks.csv", None, 48, 0, "2023-05-31 23:05", "03:00", 1471.3,
         r"'ISO 8601 UTC' is used. Pass time for another: 'Timestamp \(UTC\+01:00\)'"),
        ("zone_column.rdb", None, 4, 0, "2023-03-12 01:30", "2023-03-12 02:15", 46,
         "line 5: the time zone changes"),
        ("short_year.uvf", None, 4, 0, "2016-06-01 00:05", "2016-06-01 00:20", 51, None),
        ("coded_parameter.csv", "47", 4, 0, "00:00", "00:45", 50, None),
        ("coded_parameter.csv", 47, 4, 0, "00:00", "00:45", 50, None),
        ("two_sites.tsf", "MH-9", 4, 0, "00:00", "00:15", 100, None),
        ("site_retyped.csv", "flow", 4, 0, "00:00", "00:15", 12, None),
        ("site_retyped.csv", "Mill Lane: flow", 4, 0, "00:00", "00:15", 12, None),
    ],
)  # fmt: skip
def test_exports_that_are_easily_misread(
    faults, file, column, rows, missing, first, last, total, warning
):
    if warning:
        with pytest.warns(Notice, match=warning):
            series = read_series(faults / file, column=column)
    else:
        series = read_series(faults / file, column=column)
    assert (len(series), series.isna().sum()) == (rows, missing)
    assert series.sum() == pytest.approx(total)
    for found, expected in zip(series.index[[0, -1]], [first, last], strict=True):
        if isinstance(expected, str):
            expected = pd.Timestamp(expected if len(expected) > 5 else f"2023-06-01 {expected}")
        assert found == expected


def test_a_clock_that_was_filled_down_beside_its_dates(faults):
    series = read_series(faults / "dragged_time.xlsx", column="Level")
    assert list(series.index) == list(pd.date_range("2020-06-01 06:00", periods=12, freq="6h"))
    assert series.tolist() == pytest.approx(np.arange(1, 13) / 10)


@pytest.mark.parametrize("rows", [4, 9, 300])
@pytest.mark.parametrize("number_format", ["h:mm", "[h]:mm"])
@pytest.mark.parametrize("date_moves", [True, False])
def test_filled_down_clocks_of_any_length(tmp_path, rows, number_format, date_moves):
    times = pd.date_range("2020-06-01 06:00", periods=rows if date_moves else 9, freq="6h")
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "Level"])
    for k, time in enumerate(times, 1):
        day = time.normalize() if date_moves else datetime(2020, 6, 1)
        book.active.append([day, k / 4, 0.5])
        book.active.cell(k + 1, 2).number_format = number_format
    book.save(tmp_path / "gauge.xlsx")
    assert list(read_series(tmp_path / "gauge.xlsx").index) == list(times)


def test_24_00_after_a_gap_ends_its_own_day(read):
    series = read("2023-06-01,06:00,1\n2023-06-01,07:00,1\n2023-06-02,24:00,1")
    assert series.index[-1] == pd.Timestamp("2023-06-03")


@pytest.mark.parametrize(
    "above",
    [
        "Start,Step,Count\n2023-06-01 10:00,60,1\nSite,A\ntime,Q\n",
        "Logged from\n2023-06-01 10:00,60\ntime,Q\n",
        "2023-06-01 10:00,60,3\n",
        "2023-06-01 09:5x,60\n",
        "time,Q\n2023-06-01 9h5,60\n",
        "time,Q\n#VALUE!,60\n",
        ",6.5\n",
    ],
)
def test_a_line_above_the_data_that_could_be_data_is_left_out_and_named(read, above):
    with pytest.warns(Notice, match=r"line \d: skipped the row above the data, '.*6"):
        assert read(above + timed(1, 2, 3)).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "above", ["2023-06-01 10:00,2023-06-01 10:02\n", "Diameter,300\ntime,Q\nResolution,0.1\n"]
)
def test_a_period_or_a_setting_is_header(read, above):
    assert read(above + timed(1, 2, 3)).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (timed(1, 2) + "2023-0", "line 3: skipped the undated row '2023-0'"),
        (timed(1, 2).replace("\n", "\n#2023-06-01 10:00:30,7\n", 1), "line 2: skipped"),
    ],
)
def test_a_torn_or_commented_row_is_named(read, text, message):
    with pytest.warns(Notice, match=message):
        assert read(text).dropna().tolist() == [1, 2]


def test_a_period_in_packed_dates_is_no_value(read):
    text = "20230613 10:00 20230613 10:05\n20230613 10:00 1.5\n20230613 10:05 2.5\n"
    with pytest.warns(Notice, match="line 1: skipped the row above the data"):
        assert read(text).tolist() == [1.5, 2.5]


def test_gaps_before_a_remark_are_data(read):
    text = "time,Q\n" + timed("", "", 3, 4).replace(",\n", ",\n# cleaned\n")
    assert_array_equal(read(text), [NAN, NAN, 3, 4])


def test_a_blank_line_under_a_bare_columns_heading_is_named(read):
    with pytest.warns(Notice, match="line 3: '1' is taken as the first row"):
        read("Q\n\n1\n2\n3\n", start="2023-06-01", step="1h")


@pytest.mark.parametrize("title", ["H", "H [m]", "Hours"])
def test_a_column_headed_like_hours_is_no_clock_for_daily_rows(read, title):
    series = read(f"Date,Q,{title}\n2023-06-01,1,5\n2023-06-02,2,6\n", column="Q")
    assert list(series.index) == [pd.Timestamp("2023-06-01"), pd.Timestamp("2023-06-02")]


def test_a_least_value_is_no_minute(read):
    series = read("Date,Hour,Min,Max\n2023-06-01,1,5,7\n2023-06-01,2,6,8\n", column="Max")
    assert list(series.index.strftime("%H:%M")) == ["01:00", "02:00"]


@pytest.mark.parametrize("values", [[11, -555, 12, 13], [0.4, -1, 25.5, -1, 130]])
def test_a_sole_negative_value_is_a_code(read, values):
    with pytest.warns(Notice, match="stands apart.*taken as a code"):
        assert read(timed(*values)).dropna().tolist() == [value for value in values if value > 0]
    assert read(timed(*values), missing=[]).tolist() == values


@pytest.mark.parametrize(
    ("values", "code"), [([11, 888, 12, 888, 14], 888), ([101.2, 0, 0, 101.5, 101.3], 0)]
)
def test_a_far_off_value_is_suspected_and_the_advice_settles_it(read, values, code):
    with pytest.warns(Notice, match=rf"stands apart.*missing=\[{code}\]"):
        assert read(timed(*values)).tolist() == values
    assert read(timed(*values), missing=[]).tolist() == values
    assert read(timed(*values), missing=[code]).isna().sum() == values.count(code)


@pytest.mark.parametrize(
    "values",
    [[0, 50, 50, 0, 50], [1, 2, 3, 400, 2], [0, 0, 3, 90, 20, 0], [-2, -2, -1, 3, 9], [-0.1, 2, 3]],
)
def test_pumps_peaks_dry_spells_and_backflow_are_not_suspected(read, values):
    assert read(timed(*values)).tolist() == values


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time UTC,Time local,Q\n2023-06-01,10:00,12:00,1\n2023-06-01,10:05,12:05,2\n",
        "UTC,Q,Local\n" + timed(*(f"1,2023-06-01 12:0{k}" for k in range(3))),
    ],
)
def test_a_second_clock_is_named_and_can_be_chosen(read, text):
    with pytest.warns(Notice, match="UTC' is used. Pass time for another: '.*ocal'"):
        assert read(text).index[0].hour == 10
    assert read(text, time=2).index[0].hour == 12


@pytest.mark.parametrize(
    "text",
    [
        "2023-10-29 01:45 BST 1\n2023-10-29 02:00 GMT 2\n",
        "time,UTC offset,Q\n2023-10-29 01:45,+0200,1\n2023-10-29 02:00,+0100,2\n",
    ],
)
def test_a_column_of_zones_that_changes(read, text):
    with pytest.warns(Notice, match="the time zone changes"):
        assert read(text).tolist() == [1, 2]


def test_short_years_packed_with_the_clock_are_no_unix_time(read):
    with pytest.warns(Notice, match="YYMMDDhhmm"):
        series = read("time,Q\n1606012355,1\n1606020000,2\n")
    assert str(series.index[0]) == "2016-06-01 23:55:00"


def long_table(*keys, heading="Site"):
    rows = [
        f"2023-06-01 10:0{k},{key},{10 * j + k}.5\n" for k in range(3) for j, key in enumerate(keys)
    ]
    return f"time,{heading},Value\n" + "".join(rows)


@pytest.mark.parametrize("heading", ["Site", "Parameter", "Kanal", ""])
@pytest.mark.parametrize("keys", [("MH-1", "MH-10"), ("4", "47")])
def test_series_that_share_a_column_are_told_apart(read, heading, keys):
    text = long_table(*keys, heading=heading)
    with pytest.raises(ChoiceError) as caught:
        read(text)
    assert caught.value.choices == [f"{key}: Value" for key in keys]
    assert read(text, column=keys[0]).tolist() == [0.5, 1.5, 2.5]
    assert read(text, column=keys[1]).tolist() == [10.5, 11.5, 12.5]


def test_a_site_with_few_rows_deep_in_a_long_file(read):
    times = [datetime(2023, 6, 1) + timedelta(minutes=k) for k in range(4000)]
    rows = [f"{time},{'B' if k == 3000 else 'A'},{k}\n" for k, time in enumerate(times)]
    text = "time,Site,Q\n" + "".join(rows)
    assert read(text, column="B").tolist() == [3000]
    assert len(read(text, column="A")) == 3999


def test_a_site_that_is_written_only_on_its_first_row(read):
    text = "time,Site,Q\n" + timed("A,1", ",2", ",3") + timed("B,4", ",5", ",6")
    with pytest.warns(Notice, match="line 3: .* counted with the row above"):
        assert read(text, column="B").tolist() == [4, 5, 6]


def test_an_undated_row_is_named_among_several_sites_too(read):
    text = long_table("A", "B").replace("2023-06-01 10:01,A", "restart,,7\n2023-06-01 10:01,A")
    with pytest.warns(Notice) as caught:
        read(text, column="B")
    assert any("line 4: skipped the undated row 'restart" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    "above",
    [
        ",MH7,MH7,MH9,MH9\ntime,Flow,Depth,Flow,Depth\n",
        ",MH7,,MH9,\ntime,Flow,Depth,Flow,Depth\n",
        "Site,MH7,MH7,MH9,MH9\ntime,Flow,Depth,Flow,Depth\n,l/s,m,l/s,m\n",
    ],
)
def test_two_rows_of_headings(read, above):
    series = read(
        above + timed("1,2,3,4", "5,6,7,8"), column="MH9: Flow" + " (l/s)" * ("l/s" in above)
    )
    assert (series.tolist(), series.attrs["site"]) == ([3, 7], "MH9")


HOURS = ",".join(f"{hour:02}:00" for hour in range(24))
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"Date,{HOURS}\n2023-06-01{',1.5' * 24}\n2023-06-02{',1.5' * 24}", "each time of day"),
        (f"Date,{','.join(f'H{k}' for k in range(1, 25))}\n2023-06-01{',1.5' * 24}", "each hour"),
        (f"Year,Month,{','.join(map(str, range(1, 32)))}\n2023,5{',1.5' * 31}", "each day"),
        (f"Year,{MONTHS}\n2022{',1.5' * 12}\n2023{',1.5' * 12}", "each month"),
        ("FLOW l/s\n 5 3 4 8 9\n 4 4 3 2 1\n 1 1 2 2 1\n", "successive readings"),
        ("06/21/2023 0:00 1 0:05 2\n06/21/2023 0:10 3 0:15 4\n", "successive readings"),
        (f"2023-06-01{' 1.5' * 24}\n2023-06-02{' 1.5' * 24}", "successive readings"),
        ("time,Q\n2023W22-4T10,1\n2023W22-4T11,2\n", "times such as '2023W22-4T10' are not read"),
        ('{"values": [\n["2023-06-01 10:00", 1],\n["2023-06-01 10:05", 2]]}', "JSON"),
        ('<?xml version="1.0"?>\n<event date="2023-06-01" value="1"/>', "XML"),
        ("[OPTIONS]\n[TIMESERIES]\nrain 06/21/2023 10:00 1\nrain 06/21/2023 10:05 2", "SWMM model"),
        ("ZDSS\0\0\n1\n2\n", "HEC-DSS"),
        ("#station_name;A\n" + timed(1, 2) + "#station_name;B\n" + timed(3, 4), "another site"),
        ("time,Q,Unit\n" + timed("1,l/s", "2,L/S", "3,m3/s"), "line 4: the rows mix the units"),
    ],
)  # fmt: skip
def test_what_is_not_read_is_refused_without_an_argument_to_try(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text)
    assert not isinstance(caught.value, ChoiceError)


def test_nodes_that_are_numbered_like_hours_are_read(read):
    text = f"time (min),{','.join(map(str, range(1, 25)))}\n0{',1.5' * 24}\n5{',2.5' * 24}"
    assert read(text, column="7").to_dict() == {0: 1.5, 5: 2.5}


def test_unheaded_times_are_offered_as_times_and_not_as_values(read):
    text = "1685613600 1.5\n1685613900 2.5\n1685617200 0.5\n"
    with pytest.raises(ChoiceError) as caught:
        read(text)
    assert (caught.value.argument, caught.value.choices) == ("time", [0])
    with pytest.warns(Notice, match="Unix"):
        assert str(read(text, time=0).index[-1]) == "2023-06-01 11:00:00"
