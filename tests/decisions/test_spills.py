"""Spills in a synthetic sewer with a tank, against the plain engine and counts by hand."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from uqlib.commands.cli import main
from uqlib.decisions import comparison, corrections, doubts, spills
from uqlib.decisions.cases import run_cases
from uqlib.errors import InputError
from uqlib.measurements.monitors import read_discharges
from uqlib.measurements.source import Options
from uqlib.runs.runner import run_batches
from uqlib.runs.store import RunStore
from uqlib.study.builtin import load_study
from uqlib.study.definition.options import simulators_of, with_time_to_empty
from uqlib.study.definition.overflows import unused_monitors, watched_periods
from uqlib.swmm import rain
from uqlib.swmm.model import Model
from uqlib.swmm.overflows import Overflow, proposed, spill_starts
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import Gauge, SwmmSimulator
from uqlib.swmm.suggestions import suggested_at_gauges

TANK = (Path(__file__).parents[1] / "fixtures" / "faults" / "tank.inp").read_text(encoding="ascii")
START = pd.Timestamp("2023-12-20")
# Days after the start, and hours of rain. One spill runs over the new year, and one for two days.
STORMS = [(1.2, 3), (1.6, 2), (4.1, 3), (11.9, 6), (17.3, 45), (20.0, 2), (27.5, 4), (33.0, 2)]
STUDY = """model = "tank.inp"
parameters.imperviousness.range = [0.5, 1.5]
gauges = [{ name = "M1", link = "M1" }]
[[events]]
name = "fitted"
end = 2023-12-23
[[events]]
name = "record"
use = "prediction"
"""
CREEK = '[[overflows]]\nname = "creek"\nlink = "SPILL"\n'
AS_GIVEN = pd.DataFrame({"imperviousness": [1.0]})
DYNAMIC = {"KINWAVE": "DYNWAVE\nVARIABLE_STEP 0"}


class Sewer:
    def __init__(self, folder):
        self.folder = folder
        rng = np.random.default_rng(0)
        times = [
            (START + pd.Timedelta(days=day)).round("5min") + pd.Timedelta(minutes=minutes)
            for day, hours in STORMS
            for minutes in range(0, 60 * hours, 5)
        ]
        self.rain = pd.Series(rng.gamma(2, 0.25, len(times)).round(3), times)
        self.write_rain(self.rain)

    def write_rain(self, depths):
        lines = [f"RG1 {time:%Y %m %d %H %M} {depth:.12g}\n" for time, depth in depths.items()]
        (self.folder / "rain.dat").write_text("".join(lines), encoding="ascii")

    def path(self, changes=None, more=""):
        text = TANK + more
        for old, new in (changes or {}).items():
            assert old in text
            text = text.replace(old, new)
        (self.folder / "tank.inp").write_text(text, encoding="ascii")
        return self.folder / "tank.inp"

    def study(self, more="", changes=None, in_model="", fitted_until="2023-12-23"):
        self.path(changes, in_model)
        text = STUDY.replace("2023-12-23", fitted_until) + more
        (self.folder / "study.toml").write_text(text, encoding="ascii")
        return load_study(str(self.folder / "study.toml"))

    def run(self, requests):
        return run_batches(requests, RunStore(self.folder / "runs"), workers=1)

    def cases(self, study, points=AS_GIVEN):
        return {
            name: run_cases(name, simulators_of(study, event), points, self.run)
            for name, event in study.events.items()
            if event.use == "prediction"
        }

    def corrected(self, study, points):
        fitted = [
            run_cases(name, {"as is": simulator}, points, self.run)["as is"]
            for name, simulator in watched_periods(study).items()
        ]
        return corrections.learn(fitted, self.cases(study, points), 0)

    def write_monitor(self, discharges):
        """From the days after the start on which they begin, and their hours."""
        times = [START + pd.to_timedelta([24 * day, 24 * day + h], "h") for day, h in discharges]
        pd.DataFrame(times).to_csv(self.folder / "edm.csv", index=False)
        return CREEK + 'measured = { file = "edm.csv", period = [2023-12-20, 2024-02-20] }\n'


@pytest.fixture
def sewer(tmp_path):
    return Sewer(tmp_path)


def by_the_rule(is_wet, steps_an_hour):
    """The steps at which spills begin, block by block."""
    starts = []
    step, block = 0, 0
    while step < len(is_wet):
        if not block and is_wet[step]:
            block = 12 * steps_an_hour
        wet = np.flatnonzero(is_wet[step : step + block])
        starts += list(step + wet[:1])
        step += block or 1
        block = 24 * steps_an_hour if len(wet) else 0
    return np.array(starts)


def test_the_count_is_that_of_the_rule_applied_step_by_step():
    rng = np.random.default_rng(1)
    for _ in range(50):
        edges = np.cumsum(rng.choice([1, 5, 11, 12, 13, 23, 24, 25, 36, 60], 30))
        is_wet = np.searchsorted(edges, np.arange(edges[-1]), side="right") % 2 == 1
        discharges = edges.reshape(-1, 2).astype(float)
        assert list(spill_starts(discharges, None)) == list(by_the_rule(is_wet, 1))
        assert len(spill_starts(discharges, 12)) == 1 + (np.diff(edges)[1::2] >= 12).sum()


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, DYNAMIC])
def test_spills_equal_the_plain_engines_whatever_the_report_step(sewer, plain_run, changes):
    seconds = 60
    fine = {"REPORT_STEP 00:15": "REPORT_STEP 00:01"}
    flow = plain_run(sewer.path(changes | fine), "SPILL")
    is_wet = flow > 0.0283
    year = (START + pd.to_timedelta(seconds * np.arange(len(flow)), unit="s")).year
    starts = by_the_rule(is_wet, 3600 // seconds)
    after_gaps = np.flatnonzero(is_wet)[
        np.diff(np.flatnonzero(is_wet), prepend=-1e9) * seconds > 7200
    ]

    outfall = '[[overflows]]\nname = "by gaps"\nnode = "creek"\ndry_gap = "2h"\n'
    study = sewer.study(CREEK + outfall, changes | {"REPORT_STEP 00:15": "REPORT_STEP 06:00"})
    table = spills.by_year(sewer.cases(study)).set_index(["overflow", "year"])
    assert list(table["days"]) == [12, 12, 24, 24] and len(starts) != len(after_gaps)
    for (overflow, one), row in table.iterrows():
        counted = starts if overflow == "creek" else after_gaps
        assert row["spills_q50"] == (year[counted] == one).sum() > 1
        assert row["hours_q50"] == pytest.approx(is_wet[year == one].sum() * seconds / 3600, 1e-3)
        assert row["volume_q50"] == pytest.approx(flow[year == one].sum() * seconds / 1000, 1e-3)


def test_a_long_prediction_stores_no_more_than_its_spills(sewer):
    simulator = sewer.study().events["record"].to_run()
    traces = simulator.simulate({}).traces
    assert not simulator.has_series and max(len(one.values) for one in traces.values()) < 60


@pytest.mark.parametrize("form", ["VOLUME", "CUMULATIVE"])
def test_each_storm_gets_its_own_factor(sewer, form):
    def inflow(depths, values):
        sewer.write_rain(depths.cumsum() if form == "CUMULATIVE" else depths)
        model = Model.read(sewer.path({"VOLUME": form, "01/25/2024": "01/03/2024"}))
        simulator = SwmmSimulator(model, [Scale("rain")], [Gauge("q", link="M1")])
        return simulator(values)["q"], simulator.key(values), model

    draw = {"rain": 0.9, rain.STORM_SPREAD: 0.3, rain.STORM_SEED: 7}
    drawn, key, model = inflow(sewer.rain, draw)
    begins = rain.storms(model, model.start, model.end, model.start)["begins"].to_numpy()
    assert begins / 86400 == pytest.approx([day for day, _ in STORMS[:4]], abs=0.01)
    factors = rain.storm_factors(begins, 0.3, 7, 0.9)(begins)
    each_step = np.repeat(factors, [12 * hours for _, hours in STORMS[:4]])
    by_hand, *_ = inflow(sewer.rain[: len(each_step)] * each_step, {})
    assert len(set(factors)) == 4 and list(drawn) == pytest.approx(list(by_hand), 1e-3, 1e-3)
    assert key != inflow(sewer.rain, draw | {rain.STORM_SEED: 8})[1]


def test_storms_factors_add_no_rain_on_average():
    begins = 86400.0 * np.arange(20_000)
    factors = rain.storm_factors(begins, 0.2, 0, 1.0)(begins)
    assert (factors.mean(), np.log(factors).std()) == pytest.approx((1, 0.2), abs=0.005)


@pytest.mark.parametrize("minutes", [1, 7, 25, 90])
def test_the_wettest_hour_is_that_of_a_search_minute_by_minute(sewer, minutes):
    depths = np.random.default_rng(minutes).gamma(2, 1, 200)
    sewer.write_rain(pd.Series(depths, pd.date_range(START, periods=200, freq=f"{minutes}min")))
    model = Model.read(sewer.path({"VOLUME 0:05": f"VOLUME {minutes // 60}:{minutes % 60:02}"}))
    (storm,) = rain.storms(model, model.start, model.end, model.start).itertuples()
    wettest = np.convolve(np.repeat(depths, minutes) / minutes, np.ones(60)).max()
    assert (storm.depth, storm.wettest_hour) == pytest.approx((depths.sum(), wettest))


def test_only_a_high_way_to_another_outfall_is_proposed(sewer):
    assert proposed(Model.read(sewer.path())) == {Overflow("CREEK", "SPILL"): "CREEK"}
    assert not proposed(Model.read(sewer.path({"SPILL TANK CREEK": "SPILL TANK J3"})))
    levels = {"[OPTIONS]": "[OPTIONS]\nLINK_OFFSETS ELEVATION", "SIDE 0": "SIDE 16"}
    assert not proposed(Model.read(sewer.path(levels | {"TRANSVERSE 2": "TRANSVERSE 16"})))
    assert proposed(Model.read(sewer.path(levels | {"TRANSVERSE 2": "TRANSVERSE 18"})))


@pytest.mark.slow
def test_more_flow_to_treatment_is_no_harm_and_criteria_count_spills(sewer):
    more = """
[[options]]
name = "larger"
edits = [{ node = "TANK", storage = 900 }]
[[options]]
name = "lower crest"
edits = [{ section = "WEIRS", name = "SPILL", field = 4, value = 0.5 }]
[[criteria]]
name = "count"
max_spills = 5
[[criteria]]
name = "yearly"
max_spills_per_year = 5
[[criteria]]
name = "volume"
max_spill_volume = 0
"""
    study = sewer.study(more)
    cases = sewer.cases(study)
    worse = comparison.made_worse(cases).query("quantity == 'spilled volume'")
    assert worse[["option", "place"]].to_numpy().tolist() == [["lower crest", "CREEK"]]
    counted = spills.by_overflow(cases).set_index("option")
    criteria = comparison.by_criterion(cases, study.criteria).set_index(["criterion", "option"])
    values = criteria["value_q50"]
    assert list(values["count"]) == list(counted["spills_q50"])
    assert list(criteria["p_met"]["count"]) == [0, 1, 0]
    assert list(values["yearly"]) == pytest.approx(list(values["count"] / (12 / 365 + 24 / 366)))
    assert list(values["volume"]) == list(counted["volume_q50"])
    larger = comparison.by_option(cases, study.criteria).iloc[1]
    assert larger["spill_volume_change_q50"] == counted["volume_change_q50"]["larger"] < 0
    assert "It changes the spilled volume by -" in larger["sentence"]


@pytest.mark.slow
def test_a_monthly_factor_changes_only_its_months(sewer):
    wetter = '[[events]]\nname = "wetter"\nuse = "prediction"\nlike = "record"\nrain_factor = '
    study = sewer.study(wetter + str([1.4] + [1] * 11))
    cases = sewer.cases(study)
    volumes = spills.by_year(cases).set_index(["event", "year"])["volume_q50"]
    assert volumes["wetter", 2023] == volumes["record", 2023]
    change = spills.under_other_rain(cases, {"wetter": study.events["wetter"].baseline})
    sewer.write_rain(sewer.rain * np.where(sewer.rain.index.month == 1, 1.4, 1))
    by_hand = spills.by_year(sewer.cases(sewer.study()))["volume_q50"].sum()
    expected = by_hand - volumes["record"].sum()
    assert change.set_index("quantity")["change_q50"]["volume"] == pytest.approx(expected, 1e-4)


@pytest.mark.slow
def test_a_level_and_a_monitor_count_what_the_model_does_in_the_days_that_they_worked(sewer):
    model = Model.read(sewer.path({"REPORT_STEP 00:15": "REPORT_STEP 00:01"}))
    level = SwmmSimulator(model, [], [Gauge("h", node="TANK", quantity="depth")])({})["h"]
    level.drop(level["2024-01-05":"2024-01-11"].index).to_csv(sewer.folder / "level.csv")
    turns = level.index[(level > 2).astype(int).diff().abs() == 1]
    times = pd.DataFrame({"site": "creek", "start": turns[::2], "stop": turns[1::2]})
    times.to_csv(sewer.folder / "edm.csv", index=False, date_format="%d/%m/%Y %H:%M")
    by_level = 'measured = { file = "level.csv", unit = "m" }\ncrest = 2\n'
    by_times = CREEK.replace("creek", "edm") + 'measured = "edm.csv"\n'
    table = spills.beside_measured(sewer.cases(sewer.study(CREEK + by_level + by_times)))
    assert list(table["days"].round()) == [12, 17, 11, 22]
    assert list(table["measured_spills"]) == list(table["spills_q50"])
    assert list(table["measured_hours"]) == pytest.approx(list(table["hours_q50"]), 0.03)


@pytest.mark.slow
def test_a_monitor_corrects_years_by_what_it_saw_in_the_fitted_days_alone(sewer):
    points = pd.DataFrame({"imperviousness": np.resize([0.9, 1.1], 40)})
    more = """
[[options]]
name = "tank"
edits = [{ node = "TANK", storage = 900 }]
[[events]]
name = "week"
use = "prediction"
end = 2023-12-27
"""
    days = np.arange(1.25, 60, 7)
    hour = [pd.date_range(START + pd.Timedelta(days=day), periods=12, freq="5min") for day in days]
    sewer.write_rain(pd.Series(np.repeat([2.0] * 8 + [6.0], 12), np.concatenate(hour)))
    longer = {"01/25/2024": "02/20/2024", "ROUTING_STEP 60": "ROUTING_STEP 300"}

    def watched(hours):
        monitor = sewer.write_monitor(zip(days, hours, strict=False))
        return sewer.study(more + monitor, longer, fitted_until="2024-02-12")

    study = watched([1.5] * 8 + [100])
    plain, corrected = sewer.cases(study, points), sewer.corrected(study, points)
    (row,) = corrected.table.itertuples()
    assert (row.days, row.measured_spills, row.measured_hours) == (54, 8, 12)
    assert 1.2 < row.hours_ratio_q50 < 12 / row.hours_q50

    def ratios(event, option, name):
        case = plain[event][option]
        return (corrected(case).values("overflow", name) / case.values("overflow", name))["creek"]

    assert ratios("record", "as is", "hours in 2024").median() == pytest.approx(row.hours_ratio_q50)
    assert 1 < ratios("record", "tank", "hours").median() < 0.98 * row.hours_ratio_q50
    assert {*ratios("record", "as is", "volume"), *ratios("week", "as is", "hours")} == {1}

    for hours, words in (([0.1], "differ too much"), ([0.25, 1.5] * 4, "Chance can explain")):
        unused = sewer.corrected(watched(hours), points)
        assert not unused.ratios and words in unused.table["sentence"].item()
        assert len(list(doubts.of_the_monitors(unused.table))) == (len(hours) == 1)


def test_a_monitor_that_nothing_covers_is_named(sewer):
    monitor = sewer.write_monitor([(400.5, 1)])
    assert not list(unused_monitors(sewer.study(monitor)))
    (notice,) = unused_monitors(
        sewer.study(monitor.replace("[2023-12-20, 2024", "[2025-01-01, 2026"))
    )
    assert "measured at 'creek' play no part" in notice.message


@pytest.mark.slow
def test_init_proposes_the_overflow_and_its_level_as_a_monitor(sewer):
    model = sewer.path()
    level = SwmmSimulator(Model.read(model), [], [Gauge("h", node="TANK", quantity="depth")])({})
    level["h"].rename("TANK (m)").to_csv(sewer.folder / "level.csv")
    files = [model, "--depth", sewer.folder / "level.csv", "--out", sewer.folder / "init.toml"]
    main(["init", *map(str, files), "--node", "TANK"])
    (simulator,) = watched_periods(load_study(str(sewer.folder / "init.toml"))).values()
    (overflow,) = simulator.overflows
    assert (overflow.name, overflow.link) == ("CREEK", "SPILL")
    hours = np.diff(overflow.monitor.discharges).sum()
    assert hours == pytest.approx((level["h"] > 2).sum() / 4, 0.02)


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ("2023-01-31 10:00,2023-01-31 09:00", "line 3.*stops before it starts"),
        ("2023-01-30 10:30,2023-01-31 09:00", "line 3.*within another"),
        ("2023-01-31 10:00,", "line 3.*one start and one stop"),
        ("2023-01-31,2023-01-31 09:00", "line 3.*each with date and time"),
    ],
)
def test_a_monitors_file_that_cannot_be_right_is_refused(tmp_path, rows, complaint):
    path = tmp_path / "edm.csv"
    path.write_text(f"start,stop\n2023-01-30 10:00,2023-01-30 11:00\n{rows}\n", encoding="ascii")
    with pytest.raises(InputError, match=complaint):
        read_discharges(path, Options())


def test_a_monitors_title_is_passed_over_but_not_its_first_row(tmp_path):
    path = tmp_path / "edm.csv"
    text = "Exported;2024-01-05 10:00\nday;;from;day;to\n{}30.01.2023;;10:00;31.01.2023;11:00\n"
    path.write_text(text.format(""), encoding="ascii")
    assert read_discharges(path, Options()).tolist() == [
        [datetime(2023, 1, 30, 10), datetime(2023, 1, 31, 11)]
    ]
    path.write_text(text.format("02.01.2023;;10:00;;\n"), encoding="ascii")
    with pytest.raises(InputError, match="line 3.*one start and one stop"):
        read_discharges(path, Options())


@pytest.mark.parametrize(
    ("more", "complaint"),
    [
        (CREEK.replace("SPILL", "SPIL"), "overflow 'creek'.*no link 'SPIL'.*SPILL"),
        (CREEK.replace('link = "SPILL"', 'node = "TANK"'), "'TANK' is no outfall"),
        (CREEK + 'dry_gap = "10min"', "an hour or more"),
        (CREEK + '[[criteria]]\nname = "c"\nmax_spills = 1\nat = "WWTP"', "overflow 'WWTP'"),
        ('end = 2024-01-01\n[[criteria]]\nname = "c"\nmax_spills_per_year = 1', "over 30 days"),
        ("rain_factor = [1, 2]", "twelve"),
    ],
)
def test_mistakes_are_named(sewer, more, complaint):
    with pytest.raises(InputError, match=complaint):
        sewer.study(more)


@pytest.mark.slow
def test_a_tank_that_only_puts_off_a_spill_is_no_cure(sewer):
    """The option holds the storm back, and lets it out to the creek over days."""
    more = """end = 2023-12-21T12:00:00
rain_factor = 1.0
[[overflows]]
name = "creek"
node = "CREEK"
[[options]]
name = "same"
edits = [{ node = "TANK", storage = 100 }]
[[options]]
name = "later"
edits = [{ node = "TANK", storage = 2000 }]
"""
    to_creek = {"DRAIN TANK J3": "DRAIN TANK J4", "SPILL TANK CREEK": "SPILL TANK J4"}
    pipe = "[JUNCTIONS]\nJ4 15.5 3\n[CONDUITS]\nC J4 CREEK 50 0.013 0 0\n"
    pipe += "[XSECTIONS]\nC CIRCULAR 1 0 0 0\n"
    study = sewer.study(more, to_creek, pipe)

    def share_spilled(study):
        volumes = spills.by_overflow(sewer.cases(study))["volume_q50"]
        return volumes[2] / volumes[0]

    longer = with_time_to_empty(study)
    assert share_spilled(study) < 0.5 and share_spilled(longer) > 0.95
    assert longer.events["record"].simulator.end < datetime(2024, 1, 1)
    del study.options["later"]
    assert with_time_to_empty(study).events["record"].simulator is study.events["record"].simulator


def test_sea_water_over_a_weir_is_no_spill(sewer):
    tide = "[CURVES]\nSea TIDAL 0 15 6 18.4 12 15 24 15\n"
    changes = DYNAMIC | {"CREEK 15 FREE": "CREEK 15 TIDAL Sea", "01/25/2024": "12/21/2023"}
    study = sewer.study("end = 2023-12-21\n" + CREEK, changes, tide)
    case = sewer.cases(study)["record"]["as is"]
    assert case.values("node", "peak_depth")["TANK"].item() > 2.2
    assert case.values("overflow", "spills").iloc[0].item() == 0


def test_a_level_at_a_tank_gets_the_tank_and_its_ways_out(sewer):
    curve = {"FUNCTIONAL 0 0 100": "TABULAR Walls"}
    model = Model.read(sewer.path(curve, "[CURVES]\nWalls STORAGE 0 100 2 150\nWalls 4 200\n"))
    gauges = [Gauge("h", node="TANK", quantity="depth")]
    scales = [one.scale for one in suggested_at_gauges(model, gauges, {})]
    assert [one.name for one in scales] == ["datum", "area_TANK", "flow_DRAIN", "flow_SPILL"]
    end = datetime(2023, 12, 23)
    scaled = SwmmSimulator(model, scales, gauges, end=end)
    by_hand = curve | {"SIDE 0 0.65": "SIDE 0 0.325", "2 1.84": "2 0.92"}
    model = Model.read(sewer.path(by_hand, "[CURVES]\nWalls STORAGE 0 50 2 75 4 100\n"))
    expected = SwmmSimulator(model, [], gauges, end=end)({})["h"]
    assert scaled({one.name: 0.5 for one in scales[1:]})["h"].equals(expected)
