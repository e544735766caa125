"""The formats that describe themselves, in the variants that their writers produce."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from uqlib import InputError
from uqlib.measurements.source import ChoiceError
from uqlib.notices import Notice

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
FDV = """**DATA_FORMAT:           1,ASCII
**IDENTIFIER:            1,FM01
**FIELD:                 3,FLOW,DEPTH,VELOCITY
**UNITS:                 3,L/S,MM,M/S
**FORMAT:                3,2I5,F5,[2]
**CONSTANTS:             6,HEIGHT,MIN_VEL,MANHOLE_NO,
*+START,END,INTERVAL
**C_UNITS:               6,MM,M/S,,GMT,GMT,MIN
**C_FORMAT:              10,I5,1X,F5,1X,A20/D10,1X,D10,1X,I2
"""
FULL = "    1   40 0.30    2   50 0.40\n"
LAST = "    3   60 0.50\n"


def run(lines, period="2306012356 2306020000  2"):
    return f"*CSTART\n  800 0.200 MH7\n{period}\n*CEND\n{lines}*END\n"


def clocks(series):
    return list(series.index.strftime("%d %H:%M"))


@pytest.mark.parametrize(
    ("text", "flows"),
    [
        (run(FULL + LAST), [1, 2, 3]),
        (run(FULL + LAST, "202306012356 202306012400   2"), [1, 2, 3]),
        (run(FULL + LAST + "\n").replace("\n", "\r\n") + "\x1a", [1, 2, 3]),
        (run(FULL + LAST).removesuffix("*END\n"), [1, 2, 3]),
        (run("1 40 0.30 2 50 0.40\n3 60 0.50\n"), [1, 2, 3]),
        (run(FULL + "    3   60 0.50    0    0 0.00\n"), [1, 2, 3]),
        (run("1234512000-1.25  -20 1500 0.40\n" + LAST), [12345, -20, 3]),
        (run("*****   40 0.30        50 0.40\n" + LAST), [NAN, NAN, 3]),
        (run("    1   40 0.30\n" + LAST), [1, NAN, 3]),
        (run("\n" + LAST), [NAN, NAN, 3]),
    ],
)
def test_flow_surveys(read, text, flows):
    series = read(FDV + text)
    assert_array_equal(series, flows)
    assert clocks(series) == ["01 23:56", "01 23:58", "02 00:00"]


def test_a_survey_resumes_after_a_break(read):
    text = FDV + run(FULL + LAST).replace("*END", "*$") + run(FULL, "2306050000 2306050005  5")
    series = read(text, column="Depth")
    assert series.tolist() == [40, 50, 60, 40, 50]
    assert clocks(series)[2:] == ["02 00:00", "05 00:00", "05 00:05"]


def test_an_interval_without_a_unit_is_in_minutes(read):
    text = FDV.replace("6,MM,M/S,,GMT,GMT,MIN", "") + run(FULL + LAST)
    assert clocks(read(text))[1] == "01 23:58"


def test_two_monitors_in_one_file(read):
    text = FDV + run(FULL + LAST) + FDV.replace("FM01", "FM02") + run(FULL + "    9   60 0.50\n")
    with pytest.raises(ChoiceError, match="FM02: FLOW"):
        read(text)
    assert read(text, column="FM02: flow").tolist() == [1, 2, 9]


def test_rain_with_skipped_columns_and_an_implied_point(read):
    header = "**DATA_FORMAT: 1,ASCII\n**FIELD: 1,INTENSITY\n**UNITS: 1,MM/HR\n"
    header += "**FORMAT: 3,10X,F5.2,[2]\n**C_UNITS: 4, ,MM,\n**C_UNITS: GMT,GMT,MIN\n"
    lines = f"{'12.50':>15}{'0':>15}\n{'125':>15}\n"
    with pytest.warns(Notice, match="'125' has no point, so by .*FORMAT its last 2 digits are"):
        series = read(header + run(lines))
    assert (series.tolist(), series.name) == ([12.5, 0, 1.25], "INTENSITY (MM/HR)")


@pytest.mark.parametrize(("lines", "count"), [(LAST, 1), (FULL + FULL + LAST, 5)])
def test_a_lost_or_doubled_line_is_refused(read, lines, count):
    with pytest.raises(InputError, match=f"line 10: .*call for 3 readings, but {count} follow"):
        read(FDV + run(lines))


def test_a_survey_may_lack_the_reading_at_its_end(read):
    with pytest.warns(Notice, match="call for 3 readings, but 2 follow"):
        assert clocks(read(FDV + run(FULL))) == ["01 23:56", "01 23:58"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FDV + FULL, "CSTART"),
        (FDV + run(""), "no readings"),
        (FDV + run(FULL, "2306012356  2"), "line 10: .*a start, an end and an interval"),
        (FDV + run(FULL, "2306312356 2307010000  2"), "a start, an end and an interval"),
        (FDV + run(FULL, "2306012356 2306020000  0"), "a start, an end and an interval"),
        (FDV + run("  1 40 0.30 2 50\n" + LAST), "line 14: .*does not fit"),
        (FDV + run(LAST * 3), "line 14: .*this line is short"),
        (FDV.replace("2I5,F5", "2I5") + run(FULL), "do not list the same fields"),
        (FDV.replace("2I5", "2Q5") + run(FULL), "'2Q5' in"),
    ],
)
def test_a_damaged_survey_is_refused_whatever_the_arguments(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text, column=0, start="2023-06-01", step="2min")
    assert not isinstance(caught.value, ChoiceError)


ZRXP = """## exported
#ZRXPVERSION2300.100|*|TZMEZ|*|
#SANR1|*|SNAMEWeir|*|CNAMEQ|*|CUNITm³/s|*|RINVAL-1|*|RTYPEmean values|*|
#LAYOUT(timestamp,status,value,remark)|*|
20230601000000 200 1.5 "checked, by hand"
20230601001500 255 -1
#SANR1;*;SNAMEWeir;*;CNAMEW;*;CUNITcm;*;
202306010000 31
202306010015 -777.0
202306010030
"""


def test_zrxp_with_several_series(read):
    with pytest.raises(ChoiceError) as caught:
        read(ZRXP)
    assert caught.value.choices == ["Q (m³/s)", "W (cm)"]
    flow = read(ZRXP, "cp1252", column="Q")
    assert_array_equal(flow, [1.5, NAN])
    assert flow.attrs == {"unit": "m³/s", "zone": "MEZ", "site": "Weir", "readings": "means"}
    assert_array_equal(read(ZRXP, column="W"), [31, NAN, NAN])


def test_uvf_with_remarks_a_century_and_full_fields(read):
    text = (
        "$ib Funktion-Interpretation: Blockanfang\n*Z\nAbfluss        m3/s           1900 1900\n"
        "Pegel 7        0         0         0\n55123123005601010100\n"
        "5512312300123456.789\n5601010000      -777\n5601010100       2.5\n"
    )
    series = read(text)
    assert_array_equal(series, [123456.789, NAN, 2.5])
    assert series.index[0] == pd.Timestamp("1955-12-31 23:00")
    assert (series.attrs["readings"], series.attrs["stamp"]) == ("means", "start")


@pytest.mark.parametrize("period", ["20230601 23:55 20230601 24:00\n", ""])
def test_zre_with_or_without_its_period(read, period):
    text = f"*ZRE\nZulauf KA l/s\n0     0.     0.     0.\n{period}"
    series = read(text + "20230601 23:55   1.5\n20230601 24:00   2.5\n")
    assert (series.name, series.tolist()) == ("Zulauf KA (l/s)", [1.5, 2.5])
    assert clocks(series) == ["01 23:55", "02 00:00"]


def test_a_short_zre_header_swallows_no_reading(read):
    assert read("*ZRE\n20230601 23:55 1.5\n20230601 24:00 2.5\n").tolist() == [1.5, 2.5]


def sub_event(day):
    return (
        f"G_START,G_TS,G_NPROFILES,,\n03/0{day}/2013 00:00,900,2,,\n#profile,,,,\n"
        "L_LINKID,L_INVERTLEVEL,L_CONDHEIGHT,L_PTITLE\n   8a.1,0,  0,FM1  \n   8b.1,0,  0,FM2\n"
        f"P_DATETIME,1,2,,\n03/0{day}/2013 00:00,1.5,{day},,\n03/0{day}/2013 00:15,2.5,,,\n"
    )


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("column", ["8b.1", "FM2", 2])
def test_infoworks_with_two_profiles_and_two_sub_events(read, separator, column):
    text = "UserSettings,U_LEVEL,U_CONDHEIGHT,U_VALUES,U_DATETIME\n"
    text += "UserSettingsValues,m AD,mm,ft,mm-dd-yyyy hh:mm\n" + sub_event(1) + sub_event(9)
    series = read(text.replace(",", separator), column=column)
    assert_array_equal(series, [1, NAN, 9, NAN])
    assert clocks(series) == ["01 00:00", "01 00:15", "09 00:00", "09 00:15"]
    assert series.attrs == {"unit": "ft", "site": "8b.1"}


def test_infoworks_under_a_title_and_with_its_columns_swapped(read):
    text = "Survey of 2013,,\n" + sub_event(1).replace("P_DATETIME,1,2", "P_DATETIME,2,1")
    assert read(text, column="FM2", dayfirst=False).tolist() == [1.5, 2.5]
