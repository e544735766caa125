"""A series stays on one clock. The truth is pandas' own conversion between zones."""

import warnings

import pandas as pd
import pytest

from uqlib import InputError
from uqlib.notices import Notice

pytestmark = pytest.mark.filterwarnings("error")
CHANGES = [
    ("Europe/London", "2021-03-28 01:00"),
    ("Europe/London", "2021-10-31 01:00"),
    ("Europe/Berlin", "2023-03-26 01:00"),
    ("Europe/Berlin", "2023-10-29 01:00"),
    ("Europe/Athens", "2023-10-29 01:00"),
    ("America/Denver", "2005-04-03 09:00"),
    ("America/Chicago", "2022-11-06 07:00"),
    ("Australia/Sydney", "2022-04-02 16:00"),
]


def around(zone, change, step):
    reach = pd.Timedelta("5h")
    moment = pd.Timestamp(change, tz="UTC")
    return pd.date_range(moment - reach, moment + reach, freq=step).tz_convert(zone)


def lines(times, form="%Y-%m-%d %H:%M"):
    return [f"{text},{k}\n" for k, text in enumerate(times.strftime(form))]


def assert_on_first_clock(read, text, times):
    with pytest.warns(Notice, match="the time zone changes"):
        series = read(text)
    assert list(series.index) == list(times[0].tz_localize(None) + (times - times[0]))
    assert series.tolist() == list(range(len(times)))


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M%z", "%Y-%m-%d %H:%M %Z", "%Y-%m-%d %H:%M,%Z"])
def test_stamps_with_their_zones(read, zone, change, form):
    times = around(zone, change, "30min")
    assert_on_first_clock(read, "".join(lines(times, form)), times)


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize("step", ["7min", "30min", "1h"])
def test_stamps_that_only_skip_or_repeat_an_hour(read, zone, change, step):
    times = around(zone, change, step)
    assert_on_first_clock(read, "".join(lines(times)), times)
    assert_on_first_clock(read, "".join(reversed(lines(times))), times)


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize("step", ["15min", "30min"])
def test_a_file_that_was_sorted_by_its_local_stamps(read, zone, change, step):
    times = around(zone, change, step)
    warnings.filterwarnings("ignore", ".*out of order")
    assert_on_first_clock(read, "".join(sorted(lines(times), key=lambda row: row[:16])), times)


def test_years_of_changes(read):
    times = pd.date_range("2020-07-01", "2022-01-01", freq="h", tz="Europe/Berlin")
    assert_on_first_clock(read, "".join(lines(times)), times)


@pytest.mark.parametrize(
    "header",
    [
        "Time Zone: Mitteleuropäische Zeit/Mitteleuropäische Sommerzeit\ntime,Q\n",
        "time (Europe/Berlin),Q\n",
        "# All times are CET/CEST\ntime,Q\n",
    ],
)
def test_a_stated_summer_time_holds_where_a_gap_hides_the_change(read, header):
    days = ["2023-03-20 10:00", "2023-03-20 10:05", "2023-04-02 10:00", "2023-04-02 10:05"]
    times = pd.DatetimeIndex(days, tz="Europe/Berlin")
    assert_on_first_clock(read, header + "".join(lines(times)), times)


@pytest.mark.parametrize(
    ("header", "day", "lost_hours"),
    [
        ("time (CET/CEST),Q\n", "2023-03-26", []),  # the logger was never set forward
        ("time (UTC),Q\n", "2023-03-26", [2]),
        ("time,Q\n", "2023-03-19", [2]),
        ("time,Q\n", "2023-03-26", [2, 3, 4]),
        ("time,Q\n", "2023-03-26", [2, 9, 15]),  # it often loses an hour
    ],
)
def test_a_gap_is_no_summer_time(read, header, day, lost_hours):
    times = pd.date_range(day, periods=96, freq="15min")
    times = times[~times.hour.isin(lost_hours)]
    assert list(read(header + "".join(lines(times))).index) == list(times)


def test_the_series_names_its_clock(read):
    with pytest.warns(Notice, match="line 2: .*EDT"):
        series = read("2022-11-06 01:30 EDT,1\n2022-11-06 01:00 EST,2\n")
    assert series.attrs["zone"] == "EDT"


def test_a_change_to_an_unknown_zone_is_refused(read):
    with pytest.raises(InputError, match="line 2: .*'IDT' is not known"):
        read("2022-03-25 01:30 GMT,1\n2022-03-25 03:00 IDT,2\n")
