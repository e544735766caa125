import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from uqlib.errors import InputError
from uqlib.inference.scorecard import band, run_scores, scorecard
from uqlib.inference.series import Series
from uqlib.notices import Notice
from uqlib.report.scores import missed_limits, misses, written, written_limit
from uqlib.report.verdict import judge, near_poor_gauges
from uqlib.study.builtin import load_study
from uqlib.study.notebooks import NOTEBOOKS, PREDICTIONS
from uqlib.study.provenance import basis
from uqlib.study.records import LIMITS, Window
from uqlib.study.survey import CALIBRATED

GOOD = {"nse": 0.9, "kge": 0.9, "peak_error": 0.1, "volume_error": 0.1, "peak_time_error": 5.0}
GOOD |= {"coverage_90": 0.9, "nse_before": 0.2, "unit": "m", "time_unit": "min"}
GOOD |= {"rise": 1.0, "excess": 1.0}
BAD = {"nse": 0.3, "peak_error": 0.6, "volume_error": 0.5}
DEPTH = '[[gauges]]\nname = "level"\nlink = "C1"\nquantity = "depth"\n'


@pytest.fixture(scope="module")
def study(make_project, tmp_path_factory):
    project = make_project(tmp_path_factory.mktemp("verdict") / "project")
    project.measure(imperviousness=0.8)
    return load_study(project.study())


def storms(count, use, gauge="q", **scores):
    row = GOOD | {"gauge": gauge, "use": use} | scores
    return [
        row | {"event": f"{use} {k}", "missed": missed_limits(row, LIMITS)} for k in range(count)
    ]


def verdict(study, rows, notices=(), **more):
    summary = {"scores": rows, "warnings": [notice.to_json() for notice in notices]}
    summary |= {"converged": {"discrepancy": True}, "calibrated": [], "quick": False}
    summary |= {"cross_validation": [], "settings": {"error_model": "storms"}}
    return judge(study, summary | more)


PASSING = storms(3, "calibration") + storms(3, "validation")


@pytest.mark.parametrize("use", ["calibration", "validation"])
@pytest.mark.parametrize(
    ("bad", "grade"),
    [(0, "trusted"), (4, "trusted"), (5, "limited"), (6, "limited"), (7, "untrusted")],
)
def test_a_few_storms_that_miss_are_not_the_same_as_most(study, use, bad, grade):
    other = "validation" if use == "calibration" else "calibration"
    rows = storms(12, other) + storms(12, use)[bad:] + storms(bad, use, **BAD)
    found = verdict(study, rows)
    assert found.grade == grade
    assert (f"misses the limits in {bad} of 24" if bad else "meets every limit") in str(found)
    assert ("only a rough guide" in str(found)) == (grade == "limited")
    assert len(str(found)) < 700


def test_it_says_for_what_and_where_the_model_is_good_enough(study):
    late = storms(3, "calibration", "b") + storms(1, "validation", "b", peak_time_error=31.0)
    found = verdict(study, PASSING + late)
    assert found.grade == "limited"
    assert "peaks and volumes at q and b; the peak's time at q." in str(found)
    assert "Do not rely on it for the peak's time at b." in str(found)
    assert "in 'validation 0' at b: the peak comes 31\xa0min late." in str(found)


@pytest.mark.parametrize("use", ["calibration", "validation"])
def test_peaks_are_not_good_enough_if_the_largest_storm_misses(study, use):
    rows = storms(20, "calibration") + storms(20, "validation")
    (largest,) = storms(1, use, peak_error=0.55, rise=2.0)
    found = verdict(study, [*rows, largest | {"event": "flood"}])
    assert found.grade == "limited" and "only a rough guide to peaks at q" in str(found)
    assert "in 'flood' at q: the peak is 55% too high." in str(found)


def test_flooding_is_doubted_only_near_a_gauge_that_the_verdict_doubts(study):
    showers = storms(9, "calibration", rise=0.1, excess=0.1, **BAD)[3:]
    rows = PASSING + showers + storms(3, "calibration", "b", peak_error=0.6)
    places = [("J1", "q", 1), ("J2", "b", 0.5), ("J3", "b", 0.05)]
    places = [dict(zip(("node", "nearest_gauge", "p_flood"), row, strict=True)) for row in places]
    (notice,) = near_poor_gauges(verdict(study, rows).checks, places)
    assert "on peaks at b, " in notice.message and notice.message.endswith(" at J2.")


def test_showers_weigh_less_than_storms(study):
    for size, grade in ((0.1, "trusted"), (0.9, "untrusted")):
        showers = storms(9, "calibration", rise=size, excess=size, **BAD)[3:]
        assert verdict(study, PASSING + showers).grade == grade


def test_without_validation_it_rests_on_the_storms_left_out(study):
    fitted = storms(3, "calibration")
    found = verdict(study, fitted, cross_validation=fitted)
    assert found.grade == "trusted" and "validat" not in str(found)
    assert all(list(check.counts) == ["calibration", "left out"] for check in found.checks)
    for count, grade in ((2, "limited"), (3, "untrusted")):
        rows = fitted + storms(count, "validation", **BAD)
        assert verdict(study, rows, cross_validation=fitted).grade == grade
    poor = storms(3, "calibration", **BAD)
    found = verdict(study, fitted, cross_validation=poor)
    assert found.grade == "untrusted" and "when that storm is left out of the fit" in str(found)
    assert "in 0 of 3 storms, and in 3 of the rest when" in str(found)
    assert "not validated" in str(verdict(study, fitted[:2], cross_validation=fitted[:2]))
    as_given = [{"before": 1.0, "after": 1.0}]  # so the fit that was tested is not handed on
    assert verdict(study, fitted, cross_validation=poor, calibrated=as_given).grade == "trusted"


def test_the_worst_storm_is_named_with_its_likely_cause(study):
    rows = storms(9, "calibration", peak_error=-0.2)
    rows[7] |= {"peak_error": -0.7}
    silent = Notice("rain_filled", "A gage is silent.", "note", "client", events=["calibration 7"])
    elsewhere = Notice("spikes", "At b, readings leap.", events=[row["event"] for row in rows])
    late = Notice("clock_suspect", f"{CALIBRATED}At q, it is late.", events=elsewhere.events)
    mended = Notice("model_loses_water", "The model loses water.", events=elsewhere.events)
    _, worst, pattern = verdict(study, rows, [elsewhere, late, mended, silent]).misses
    assert "'calibration 7' at q: the peak is 70% too low" in worst
    assert worst.endswith("a rain gauge was out, and its rain is taken from the others.")
    assert "at q it is mostly too low" in pattern


def test_errors_that_drift_are_not_put_down_to_the_rain(study):
    errors = np.array([-0.5, -0.4, -0.3, -0.2, 0.3, 0.4, 0.5, 0.6])
    rows = storms(8, "calibration", volume_error=0.9)
    dates = pd.date_range("2020-01-01", periods=8, freq="20D")
    events = {
        row["event"]: replace(study.events["June"], window=Window(first=date))
        for row, date in zip(rows, dates, strict=True)
    }

    def pattern(errors):
        missing = [row | {"volume_error": error} for row, error in zip(rows, errors, strict=True)]
        return verdict(replace(study, events=events), missing).misses[-1]

    assert "too low early in the record and too high later" in pattern(errors)
    assert "too high early in the record" in pattern(errors[::-1])
    assert "errs both ways" in pattern(errors[[3, 7, 0, 4, 6, 1, 5, 2]])


def test_an_implausible_value_is_never_green(study):
    values = [{"before": 1, "after": 9, "implausible": True, "parameter": "pipe_roughness"}]
    found = verdict(study, PASSING, calibrated=values)
    assert found.grade == "limited" and "implausible values of pipe roughness" in str(found)


@pytest.mark.parametrize(
    ("second", "cap", "is_judged"),
    [(0, 2, True), (0.6, 2, True), (0.95, 2, False), (0, 0.3, False)],
)
def test_the_time_of_a_peak_is_judged_only_where_there_is_one(second, cap, is_judged):
    time = pd.Index(np.arange(300.0))

    def flow(delay):
        first, other = (np.exp(-(((time - at - delay) / 20) ** 2)).values for at in (80, 200))
        return np.minimum(first + second * other, cap)

    runs = pd.DataFrame(), np.empty((0, 300))
    s = Series("a", "q", "", "flow", "", time, "min", *runs, flow(0), flow(0), flow(0), "", True)
    error = run_scores(s, flow(7))["peak_time_error"]
    assert error == pytest.approx(7, abs=0.01) if is_judged else np.isnan(error)


def bell(peak_at, every=1, gap=slice(0)):
    """A storm of ten hours by the minute, as a logger reads it."""
    time = pd.Index(np.arange(601.0))
    flow = np.exp(-(((time.values - peak_at) / 120) ** 2))
    read = np.where(time % every == 0, flow, np.nan)
    read[gap] = np.nan
    runs = pd.DataFrame(), np.empty((0, len(time)))
    return Series("a", "q", "", "flow", "", time, "min", *runs, read, flow, flow, "", True)


@pytest.mark.parametrize(("measured", "modelled"), [(265, 275), (275, 325), (240, 300)])
def test_an_hourly_logger_tells_the_time_of_a_peak_within_minutes(measured, modelled):
    found = run_scores(bell(measured, every=60), bell(modelled).as_given)
    assert found["peak_time_error"] == pytest.approx(modelled - measured, abs=4)


@pytest.mark.parametrize(
    ("gap", "is_judged"),
    [(slice(250, 380), False), (slice(0, 400), False), (slice(300, 301), True), (slice(200), True)],
)
def test_a_peak_that_was_not_measured_is_not_judged(gap, is_judged):
    s = bell(300, every=5, gap=gap)
    found = run_scores(s, 1.1 * s.as_given)
    assert np.isfinite([found["peak_error"], found["peak_time_error"]]).tolist() == [is_judged] * 2
    assert found["volume_error"] == pytest.approx(0.1)


def test_a_storm_weighs_as_much_as_was_measured_of_it():
    whole, top = bell(300), bell(300, gap=np.abs(np.arange(601) - 300) > 10)
    series = {"whole": whole, "top": top}
    run = {"calibrated": ("time", whole.as_given)}
    bands = {name: band(s, s.as_given[None]).assign(run) for name, s in series.items()}
    sums = scorecard(series, bands)["excess"].tolist()
    assert sums == pytest.approx([120 * np.pi**0.5, 20], rel=0.01)


def test_narrow_bands_limit_the_trust_but_do_not_end_it(study):
    found = verdict(study, PASSING + storms(9, "validation", coverage_90=0.5))
    assert found.grade == "limited" and "bands miss too many measurements at q" in str(found)


@pytest.mark.parametrize(
    ("code", "severity", "audience", "grade", "said"),
    [
        ("seasonal_drift", "serious", "client", "untrusted", "The reason."),
        ("any_other", "serious", "client", "untrusted", "The reason."),
        ("seasonal_drift", "warning", "client", "limited", "drifts with the season"),
        ("event_suspect", "warning", "client", "limited", "contradict those of the others"),
        ("model_loses_water", "warning", "modeller", "trusted", "meets every limit"),
        ("design_narrow", "serious", "modeller", "limited", "provisional"),
        ("emulator_poor", "serious", "modeller", "trusted", "meets every limit"),
        ("seasonal_drift", "serious", "modeller", "trusted", "meets every limit"),
        ("samplers_disagree", "note", "modeller", "trusted", "meets every limit"),
    ],
)
def test_warnings_count_although_every_limit_is_met(study, code, severity, audience, grade, said):
    found = verdict(study, PASSING, [Notice(code, "The reason.", severity, audience, ["May"])])
    assert found.grade == grade and said in str(found)
    assert ("The reason." in str(found)) == (grade == "untrusted")


def test_a_poor_emulator_counts_where_the_fit_rests_on_it(study):
    poor = Notice("emulator_poor", "It is poor.", "serious")
    assert verdict(study, PASSING, [poor], settings={"error_model": "process"}).grade == "limited"


@pytest.mark.parametrize("before", [0.9, 0.65, 0.3])
def test_it_tells_of_harm_in_validation_though_every_limit_is_met(study, before):
    rows = storms(1, "calibration") + storms(1, "validation", nse=0.6, nse_before=before)
    found = verdict(study, rows)
    assert "meets every limit" in str(found)
    assert ("fits worse" in str(found)) == (found.grade == "limited") == (before == 0.9)


def test_it_says_when_calibration_gained_nothing(study):
    def said(**scores):
        return "hardly improved" in str(verdict(study, storms(1, "calibration", **scores)))

    assert said(nse=0.3, nse_before=0.3)
    assert not said(nse=0.3, nse_before=0.1) and not said(nse=0.9, nse_before=0.9)


def test_a_gauge_that_never_changes_validates_nothing(study):
    dead = {"nse": None, "nse_before": None, "kge": None, "peak_time_error": None}
    assert "no series has enough readings" in str(verdict(study, storms(1, "calibration", **dead)))
    found = verdict(study, storms(3, "calibration") + storms(3, "validation", **dead))
    assert found.grade == "limited" and "not validated" in str(found)
    assert all(list(check.counts) == ["calibration"] for check in found.checks)
    found = verdict(study, PASSING + storms(1, "validation", "b", **dead))
    assert found.grade == "limited" and "not validated at b" in str(found)


def test_only_a_fit_that_is_used_must_have_converged(study):
    for unconverged, grade in (("independent", "trusted"), ("discrepancy", "limited")):
        converged = {"independent": True, "discrepancy": True, unconverged: False}
        assert verdict(study, PASSING, converged=converged).grade == grade
    assert verdict(study, PASSING, quick=True).grade == "limited"


def test_a_number_agrees_with_its_mark():
    assert written("coverage_90", 0.799, GOOD, 0.8) == "79.9%"
    assert written("coverage_90", 0.8, GOOD, 0.8) == "80%"
    assert written_limit("peak_error", (-0.15, 0.255), GOOD) == "-15 to +25.5%"
    rng = np.random.default_rng(0)
    cases = [("nse", 0.505, 1), ("peak_error", (-0.15, 0.29), 100), ("peak_depth_error", 0.1, 1)]
    for name, limit, scale in [*cases, ("coverage_90", 0.57, 100), ("peak_time_error", 7.5, 1)]:
        for edge in np.ravel(limit):
            for value in edge + rng.choice([-1, 0, 1], 200) * 10 ** rng.uniform(-9, -1, 200):
                shown = re.match(r"[-+\d.]+", written(name, value, GOOD, limit))[0]
                as_read = round(float(shown) / scale, 13)
                assert misses(name, as_read, limit) == misses(name, value, limit)


def test_limits_are_asymmetric_by_gauge_and_a_length_for_a_depth(project):
    limits = "[limits]\npeak_error = [-0.15, 0.25]\npeak_depth_error = [-0.1, 0.5]\n"
    own = {'link = "C2"': 'link = "C2"\nlimits = { nse = 0.95 }'}
    study = load_study(project.study(own, DEPTH + limits))

    def missed(gauge, **scores):
        return missed_limits(GOOD | scores, study.limits_at(gauge))

    assert missed("outlet", peak_error=0.2) == ["nse"]
    assert missed("outlet", peak_error=-0.2) == ["nse", "peak_error"]
    assert missed("level", peak_error=0.9, volume_error=0.9, peak_depth_error=0.4) == []
    assert missed("level", peak_depth_error=-0.11) == ["peak_depth_error"]

    others = replace(study, gauges=load_study(project.study(more=DEPTH)).gauges)
    earlier = dict.fromkeys(NOTEBOOKS, {"digests": {"all": ""}, "settings": {}})
    assert basis(PREDICTIONS, study, earlier) != basis(PREDICTIONS, others, earlier)


def test_a_depth_is_judged_by_a_length_unless_it_is_given_a_fraction(project):
    limits = load_study(project.study(more=DEPTH)).limits_at("level")
    assert limits["peak_depth_error"] == 0.1 and "peak_error" not in limits
    limits = load_study(project.study(more=DEPTH + "[limits]\npeak_error = 0.2")).limits_at("level")
    assert limits["peak_error"] == 0.2 and "peak_depth_error" not in limits
    own = "limits = { peak_error = 0.1 }\n[limits]\npeak_depth_error = 0.2\n"
    limits = load_study(project.study(more=DEPTH + own)).limits_at("level")
    assert limits["peak_error"] == 0.1 and "peak_depth_error" not in limits


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("[limits]\npeak_error = [0.15, 0.25]", "lower end with its sign"),
        ("[limits]\npeak_error = [0.25, -0.15]", "low below high"),
        ("[limits]\nnse = [0.5, 1]", "must be a number"),
        ("[limits]\npeak_depth_error = -0.1", "above 0"),
        (DEPTH + "limits = { volume_error = 0.1 }", "gauge 'level', limits: a depth has no volume"),
        (DEPTH.replace("depth", "flow") + "limits.peak_depth_error = 0.1", "Use 'peak_error'"),
    ],
)
def test_a_limit_that_makes_no_sense_is_refused(project, more, said):
    with pytest.raises(InputError, match=said):
        load_study(project.study(more=more))
