"""The reports of made-up surveys, in each colour of the verdict, also in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from uqlib.decisions import comparison, doubts, places, spills
from uqlib.decisions.cases import run_cases
from uqlib.inference.scorecard import band, scorecard
from uqlib.inference.series import Series
from uqlib.notices import Notice
from uqlib.report import advice, charts, publishing, sections
from uqlib.report.charts import Curves
from uqlib.report.fit import totals
from uqlib.report.results import Results
from uqlib.report.summary import summarize
from uqlib.report.table import Section, TableCell
from uqlib.runs.runner import run_batches
from uqlib.runs.store import RunStore
from uqlib.study.builtin import load_study
from uqlib.study.definition.options import simulators_of
from uqlib.study.exports import parameter_table
from uqlib.study.notebooks import DATA, DECISIONS, DISCREPANCY, INDEPENDENT, PREDICTIONS
from uqlib.study.results import read_notes, write_results
from uqlib.study.settings import SETTINGS

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("report")]

STORMS = [f"2020-{1 + k // 2:02}-{1 + k:02}" for k in range(19)] + ["<i>" + "Gewitter" * 6]
GAUGES = {"outlet": "flow", "level": "depth", "worse": "flow", "dead": "flow", "FM" * 20: "flow"}
STEPS = 1440
HEAD = """model = "net.inp"
synthetic = true
continuity_limit = 30
[parameters]
imperviousness = { range = [0.5, 3] }
width = { range = [1.2, 1.5] }
[left_out]
"The storm of 3 May" = "Snowmelt"
[limits]
peak_depth_error = [-0.1, 0.5]
"""
MAP = "\n[COORDINATES]\nJ1 0 90\nJ2 8 84\nOut 200 0\n"
WORKS = """title = "Mill <b>Lane</b>"
client = "Ashby & Sons"
revision = "B"
model = "net.inp"
synthetic = true
parameters.imperviousness = [0.3, 1.2]
gauges = [{ name = "outlet", link = "C2" }]
overflows = [{ name = "brook", node = "Out" }]
criteria = [{ name = "J1 stays dry", max_flood_volume = 0, at = ["J1"] }]
options = [
  { name = "small pipe", edits = [{ link = "C1", diameter = 0.35 }] },
  { name = "large pipe", edits = [{ link = "C1", diameter = 1 }] },
]
events = [
  { name = "a" }, { name = "b" }, { name = "c" },
  { name = "today", use = "prediction", like = "a" },
  { name = "wetter", use = "prediction", like = "today", rain_factor = 1.5 },
]
"""
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")
BROWSER = next(filter(None, map(shutil.which, BROWSERS)), None)
in_browser = pytest.mark.skipif(not BROWSER, reason="needs Chromium, Chrome or Edge on the PATH")


def made_up(event, gauge, use, observed, as_given, quantity="flow", unit="l/s"):
    time = pd.date_range("2020-06-01 18:00", periods=len(observed), freq="1min")
    design = pd.DataFrame({"width": [1.3]}), as_given[None]
    curves = observed, as_given, np.where(np.arange(len(time)) < 60, 12.0, 0.0)
    return Series(event, gauge, use, quantity, unit, time, "min", *design, *curves, "mm/h", True)


def survey(storms=STORMS, gauges=GAUGES, validates=True):
    """Series as rough as any, and their bands. In validation the model is 40% too high."""
    rng = np.random.default_rng(0)
    series, predictions = {}, {}
    wave = 1 + 9 * np.exp(-(((np.arange(STEPS) - 400) / 150) ** 2))
    for number, event in enumerate(storms):
        use = "validation" if number % 2 and validates else "calibration"
        for gauge, quantity in gauges.items():
            true = wave * (0.1 if quantity == "depth" else 1 + number)
            observed, *ensemble = true * rng.lognormal(0, 0.03, (31, STEPS))
            run = true * rng.lognormal(0, 0.03, STEPS) * (1.4 if use == "validation" else 1)
            if gauge == "dead":
                observed = np.zeros(STEPS)
            as_given = true if gauge == "worse" else 2 * run
            unit = "m" if quantity == "depth" else "l/s"
            s = made_up(event, gauge, use, observed, as_given, quantity, unit)
            series[s.name] = s
            predictions[s.name] = band(s, np.array(ensemble)).assign(calibrated=("time", run))
    return series, predictions


def whole_record():
    time = pd.date_range("2020-01-01", "2020-07-01", freq="10min")
    flow = 5 + np.sin(np.arange(len(time)) / 500)
    curves = {"measured": flow, "as_given": 2 * flow, "calibrated": 1.1 * flow, "rain": flow}
    record = xr.Dataset({name: ("time", one) for name, one in curves.items()}, {"time": time})
    record.attrs = {"unit": "l/s", "quantity": "flow", "rain_unit": "mm/h"}
    month = {"gauge": "outlet", "month": "2020-02", "unit": "m3", "error": 0.1, "coverage": 0.5}
    month |= {"measured": 1000, "as_given": np.nan, "calibrated": 1100}
    used = {"gauge": "outlet", "first": "2020-01-01", "last": "2020-07-01", "readings": 26209}
    used |= {"in_storms": 0.3, "between_storms": 0.6, "validation": 0, "unused": 0.1}
    used |= {"nse_before": np.nan, "nse": 0.77, "volume_error": 0.1}
    balance = {"event": "record", "lost_before": 0.16, "lost": 0.002}
    balance |= {"continuity_before": -2.0, "continuity": 1.5}
    tables = {"monthly_volumes": month, "record_scores": used, "water_balance": balance}
    stored = {name: pd.DataFrame([row]) for name, row in tables.items()}
    return stored | {"record": {"outlet": record}, "repairs": ["Flat conduits get a slope."]}


@pytest.fixture(scope="module")
def report(tmp_path_factory, make_project):
    project = make_project(tmp_path_factory.mktemp("report") / "project")
    project.write("net.inp", project.model_text + MAP)
    text = HEAD
    for gauge, quantity in GAUGES.items():
        text += f'[[gauges]]\nname = "{gauge}"\nlink = "C1"\nquantity = "{quantity}"\n'
    text += "".join(f'[[events]]\nname = "{event}"\n' for event in STORMS)
    study = load_study(project.study(text=text))

    series, predictions = survey()
    scores = scorecard(series, predictions)
    dry = Notice("dry", "No rain fell.", audience="client")
    notices = [dry.about(storm, storm) for storm in STORMS[:3]]
    notices += [Notice("event_suspect", f"{s} is odd. Check it.", audience="client") for s in "AB"]
    notices += [Notice("not_converged", "Raise emcee_iterations.")]
    notices += [Notice("seasonal_drift", "It drifts.", "serious", "client", STORMS)]
    notices += [Notice("clock_suspect", 'It is late. Add clock_offset = "1h".', audience="client")]
    failed = "Runs failed: it is out by 40% (the setting 'continuity_limit')."
    notices += [Notice("draws_failed", failed, audience="client")]
    notices += [Notice("model", f"These are odd: {', '.join(['J1'] * 300)} and J301.")]
    parts = {
        DATA: {"series": series},
        INDEPENDENT: {"converged": True},
        DISCREPANCY: {
            "converged": True,
            "table": pd.DataFrame({"q05": [1.0], "q95": [2.0]}, ["imperviousness"]),
            "cross_validation": scores.query("use == 'calibration' and rise > 0").assign(
                nse=0.1234
            ),
        },
        PREDICTIONS: {
            "predictions": predictions,
            "scorecard": scores,
            **whole_record(),
            "band_holds": dict.fromkeys(series, "The band holds this."),
            "calibrated": parameter_table(study, pd.Series({"imperviousness": 2.99})),
        },
    }
    return published(study, project.folder / "out", parts, notices)


def decided(study, folder):
    """Notebook 08's tables, from the engine."""
    points = pd.DataFrame({"imperviousness": np.linspace(0.3, 1.2, 4)})
    run = partial(run_batches, store=RunStore(folder), workers=1)
    cases = {
        name: run_cases(name, simulators_of(study, study.events[name]), points, run)
        for name in ("today", "wetter")
    }
    worst, worse = places.worst(places.nodes(cases)), comparison.made_worse(cases)
    options = comparison.by_option(cases, study.criteria)
    rain = doubts.storm_sizes({name: study.events[name].storms() for name in cases}, "mm")
    years = spills.by_year(cases)
    watched = years.head(1).assign(measured_spills=7, measured_hours=1.5)
    question = {"event": "today", "criterion": "J1 stays dry"}
    return {
        "measured_spills": watched,
        "next_survey": pd.DataFrame([question | {"helps": True, "sentence": "Measure at J2."}]),
        "meters": pd.DataFrame([question | {"node": "J2", "narrowing": 0.3}]),
        "storms": comparison.by_storm(options, worst, rain, dict.fromkeys(cases, points), {}),
        "places": worst,
        "options": options,
        "criteria": comparison.by_criterion(cases, study.criteria),
        "worse": comparison.worst_harms(worse),
        "overflows": spills.by_overflow(cases),
        "spills": pd.concat([years, years.assign(year=2021)], ignore_index=True),
        "climate": spills.under_other_rain(cases, {"wetter": "today"}),
    }


@pytest.fixture(scope="module")
def works(tmp_path_factory, make_project):
    """A model that fits, with two design storms. The pipe that cures J1 floods J2."""
    project = make_project(tmp_path_factory.mktemp("works") / "project")
    narrow = project.model_text.replace("CIRCULAR 1 ", "CIRCULAR 0.3 ")
    project.write("net.inp", narrow.replace("CIRCULAR 1.2", "CIRCULAR 0.4") + MAP)
    study = load_study(project.study(text=WORKS))
    series, predictions = survey("abc", {"outlet": "flow"}, validates=False)
    scores = scorecard(series, predictions).assign(peak_time_error=5.0)
    parts = {
        DATA: {"series": series},
        DISCREPANCY: {"converged": True, "cross_validation": scores},
        PREDICTIONS: {"predictions": predictions, "scorecard": scores},
        DECISIONS: decided(study, project.folder / "runs"),
    }
    return published(study, project.folder / "out", parts)


def published(study, out, parts, notices=()):
    for name, saved in parts.items():
        notes = {"digests": {}, "runs": {}, "quick": False, "files": {}, "warnings": []}
        notes["settings"] = {"seed": int(name[:2]), "error_model": "storms"}
        if name == DATA:
            notes["warnings"] = [notice.to_json() for notice in notices]
        write_results(out / f"{name}.nc", saved, notes)
    notes = {name: read_notes(out / f"{name}.nc") for name in parts}
    results = Results(study, out, notes, summarize(study, notes, 0))
    page = publishing.render_page(results)
    return SimpleNamespace(results=results, study=study, page=page, series=parts[DATA]["series"])


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def section(report, name):
    """The words from an id to the next heading of the highest level."""
    return words(report.page.split(f' id="{name}">')[1].split("<h2")[0])


def test_twenty_storms_by_five_gauges_each_have_a_figure_within_5_mb(report):
    assert report.page.count('<figure id="series-') == 100
    assert len(report.page.encode()) < 3e6  # the notebooks' figures add 1 MB
    assert "<i>" not in report.page


def test_warnings_stand_once_the_gravest_first_and_the_modellers_last(report):
    said = section(report, "warnings")
    assert said.index("It drifts.") < said.index("A is odd. B is odd. Check it.")
    assert report.page.count("No rain fell.") == 1 and "; ".join(STORMS[:3]) in said
    assert report.page.count("emcee_iterations") == 1
    appendix = section(report, "modeller")
    assert "emcee_iterations" in appendix
    assert f"{INDEPENDENT}: seed = 5" in appendix and f"{DISCREPANCY}: seed = 6" in appendix


def test_the_clients_pages_name_no_setting_and_cut_no_list(report, works):
    keys = [name for name in (*SETTINGS, "clock_offset", "continuity_limit") if "_" in name]
    for one in (report, works):
        said = words(one.page.split("<body>")[1].split(' id="modeller"')[0])
        assert [key for key in keys if key in said] == []
        assert not re.search(r"and \d+ more", one.page)
    assert "It is late." in section(report, "warnings")
    assert "clock_offset" in section(report, "modeller") and "J301" in section(report, "modeller")


def test_the_first_screen_names_the_best_option_and_what_it_leaves(works):
    said = words(works.page.split("<body>")[1].split("<nav")[0])
    assert said.startswith("Mill <b>Lane</b> Model report for Ashby & Sons, revision B")
    assert "<b>Lane" not in works.page
    assert "The best option is 'large pipe'" in said
    assert "still floods with a probability of 100%, more likely than not at J2." in said
    assert "In 'wetter' brook still spills" in said and "It can bring more flooding at J2" in said
    assert "Have 'large pipe' designed and priced, and decide on what it leaves" in said
    assert "Link C1: diameter 0.35 m." in section(works, "flooding")
    assert "and decide on what it leaves unsolved. Measure at J2." in said
    assert "A flow meter at J2 30%" in section(works, "meters")
    assert re.search("brook as is 2021.* 7 ▲ outside the model's range", section(works, "spills"))
    assert "From 'today' to 'wetter'" in section(works, "climate")


def test_an_option_is_best_only_if_it_does_better_in_its_hardest_storm():
    def best(**chances):
        rows = [
            {"event": event, "option": option, "p_met": p, "flood_volume_q50": 0}
            for option, both in chances.items()
            for event, p in enumerate(both)
        ]
        return advice.best_option({"options": rows, "overflows": []})["option"]

    assert best(as_is=(1, 0.2), pond=(1, 0.3), pipe=(0.6, 0.6)) == "pipe"
    assert best(as_is=(1, 0.2), pond=(1, 0.2)) == best(as_is=(1, 0.9), pond=(1, 1)) == "as_is"


def test_every_likely_manhole_is_kept_the_likeliest_first():
    chances = np.linspace(0, 1, 41)
    as_is = pd.DataFrame({"event": "a", "option": "as is", "node": range(41), "p_flood": chances})
    levels = "05", "50", "95"
    sizes = {f"{name}_q{level}": 0 for name in ("freeboard", "flood_volume") for level in levels}
    as_is = as_is.assign(flood_volume_mean=1 - chances, p_surcharge=1, draws=40, **sizes)
    as_is = as_is.assign(volume_unit="m³", length_unit="m")
    cured = as_is.assign(option="cure", p_flood=0.0)
    kept = places.worst(pd.concat([as_is, cured], ignore_index=True)).groupby("option")["node"]
    assert list(kept.get_group("as is")) == list(range(40, 3, -1))
    assert set(kept.get_group("cure")) >= set(range(4, 41))


def test_a_reviewer_finds_the_whole_record(report):
    said = section(report, "record")
    assert "Flat conduits get a slope." in said and "record 16.0% 0.2% -2.0% +1.5%" in said
    assert "26,209 30% 60% 0% 10% 0.77" in said and "2020-02 50% 1,000 m³ – 1,100 m³ +10%" in said
    assert "from 2020-01-01" in said and "from 2020-04-01" in said


def test_a_study_that_is_only_called_study_is_titled_by_its_model(folder):
    study = load_study(folder / "study.toml")
    publishing.write_report(study, folder / "results")
    assert "<h1>net.inp</h1>" in (folder / "results" / "report.html").read_text(encoding="utf-8")


def test_it_accounts_for_the_data_and_the_bands(report):
    assert "Snowmelt The storm of 3 May" in section(report, "survey")
    # The rain is that of the model: 20, 60 and 30 mm/h for ten minutes each.
    assert "calibration 2020-06-01 18:00 24 h 18.3 mm 18.3 mm" in section(report, "survey")
    assert "up to 30%, where 10% is usual" in section(report, "sign")
    assert "The band holds this." in section(report, "series")
    assert report.page.count('data-label="left out">0.12\xa0✗<') == 40


def test_harm_dead_gauges_and_values_out_of_range_are_marked_where_they_stand(report):
    parts = [words(part.split("<h2")[0]) for part in report.page.split('<h3 id="gauge-')[1:]]
    by_gauge = dict(zip(GAUGES, parts, strict=True))
    assert [g for g, text in by_gauge.items() if "lowered the median NSE" in text] == ["worse"]
    assert by_gauge["worse"].count("worse than as given") == 10
    assert by_gauge["dead"].count("never changes") == 20 and "✗" not in by_gauge["dead"]
    first, second = section(report, "parameters").split("width Width")
    assert "at its bound, outside its likely range" in first
    assert "outside the range tried" in second


def test_physical_values_are_held_within_their_legal_limits(report):
    model = report.study.events[STORMS[0]].simulator.model
    given = np.array([row.number(4) for row in model.rows("SUBCATCHMENTS")])
    assert 2.99 * given.max() > 100
    after = np.minimum(2.99 * given, 100)
    said = section(report, "parameters")
    assert f"{np.median(given):.3g} %" in said
    assert f"{np.median(after):.3g} %" in said


def test_a_depth_is_judged_in_metres_and_has_no_volume(report):
    stored = report.results.summary
    assert stored["verdict"].startswith("The model cannot be trusted. It drifts.")
    assert stored["trust"]["grade"] == "untrusted"
    rows = [row for row in stored["scores"] if row["gauge"] == "level"]
    for row in rows:
        peak = report.series[f"{row['event']}, level"].peak
        assert row["peak_depth_error"] == pytest.approx(row["peak_error"] * peak)
        assert row["volume_error"] is None
        assert row["volume_error_before"] is None
        assert "peak_error" not in row["missed"]
    assert max(row["peak_error"] for row in rows) > 0.25


@pytest.mark.parametrize(("unit", "volume"), [("l/s", (7.2, "m³")), ("cfs", (7200, "ft³"))])
@pytest.mark.parametrize("every", [1, 5])
def test_a_volume_is_that_of_the_measured_time(unit, volume, every):
    observed = np.full(90, np.nan)
    observed[:60:every] = 2.0
    s = made_up("a", "q", "calibration", observed, np.ones(90), unit=unit)
    row = {"peak_error": 0.5, "volume_error": 0.5, "missed": []}
    peak, found = totals(Curves(s, "", np.linspace(3, 3, 90), observed, observed), row)
    assert (peak.measured, peak.calibrated) == (2, 3) and found.unit == volume[1]
    assert (found.measured, found.calibrated) == pytest.approx((volume[0], 1.5 * volume[0]))


def test_a_thinned_hydrograph_keeps_its_peak_and_its_gap():
    observed = np.ones(50_000)
    observed[12_345], observed[30_000:35_000] = 10.0, np.nan
    flat = np.full(len(observed), 10.0)
    s = made_up("a", "q", "calibration", observed, flat)
    chart = charts.hydrograph(Curves(s, "", flat, flat, flat), among=100)

    def pieces(style):
        numbers = [re.findall(r"-?\d+", part) for part in chart.paths[style].split("M")[1:]]
        return [np.array(part, int).reshape(-1, 2).cumsum(axis=0) for part in numbers]

    (before, after), (top,) = pieces("measured"), pieces("given")
    left, width = top[0, 0], np.ptp(top[:, 0])
    x, y = before[before[:, 1].argmin()]
    assert y == top[0, 1] and len(before) < 500
    shares = (np.array([x, before[-1, 0], after[0, 0]]) - left) / width
    assert shares == pytest.approx([12_345 / 50_000, 0.6, 0.7], abs=0.003)


@pytest.fixture
def folder(request, tmp_path):
    return shutil.copytree(request.path.parents[1] / "fixtures/stored-0.1.0", tmp_path / "old")


def test_a_section_is_added_as_the_developers_page_says(report, tmp_path, monkeypatch):
    def peaks(results):
        series = results.load(DATA, "series")
        rows = [
            {"Series": TableCell(k), "Peak": TableCell(f"{s.peak:.1f}")} for k, s in series.items()
        ]
        return Section("Measured peaks", {"rows": rows}) if rows else None

    templates = shutil.copytree(publishing.TEMPLATES, tmp_path / "templates")
    (templates / "peaks.html").write_text(
        "<p>Of {{ results.title }}.</p>{{ table(rows) }}", "utf-8"
    )
    monkeypatch.setattr(publishing, "TEMPLATES", templates)
    monkeypatch.setitem(sections.SECTIONS, "peaks", peaks)
    page = publishing.render_page(report.results)
    assert '<a href="#peaks">Measured peaks</a>' in page
    name, last = list(report.series.items())[-1]
    said = section(SimpleNamespace(page=page), "peaks")
    assert said.startswith("Measured peaks Of net.inp.")
    assert said.endswith(f"{name} {last.peak:.1f} All 100 rows")
    assert "<i>" not in page


def test_the_summary_keeps_every_key_of_the_first_release(report, folder):
    old = json.loads((folder / "results" / "summary.json").read_text(encoding="utf-8"))
    new = report.results.summary
    assert old.keys() <= new.keys()
    assert old["scores"][0].keys() <= new["scores"][0].keys()


def browse(folder, page, *arguments):
    flags = ["--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={folder / 'own'}"]
    flags += [
        f"--disable-{x}" for x in ("background-networking", "component-update", "sync", "quic")
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # or it refuses to start
    command = [BROWSER, *flags, *arguments, page.as_uri()]
    return subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()


# A window cannot be as narrow as a telephone, but a frame can.
FRAME = '<iframe style="width:390px;height:844px;border:0" srcdoc="{}"></iframe>'
MEASURE = """<!DOCTYPE html><meta charset="utf-8"><pre></pre>FRAMES
<script>
function measure(frame) {
  const view = frame.contentWindow, page = view.document;
  const all = (query, within = page) => [...within.querySelectorAll(query)];
  const box = element => element.getBoundingClientRect();
  const target = link => page.getElementById(link.getAttribute("href").slice(1));
  const hidden = () => all("tr.more, figure").filter(e => !e.checkVisibility()).length;
  const meet = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const folded = hidden();
  all("details").forEach(one => one.open = true);
  const shown = all("body *").filter(e => !e.closest("svg *, .scrolls *") && box(e).width);
  const size = text => parseFloat(view.getComputedStyle(text).fontSize) * text.getScreenCTM().d;
  return {
    width: page.documentElement.scrollWidth,
    outside: shown.filter(e => box(e).left < 0 || box(e).right > 390).map(e => e.tagName),
    hidden: [folded, hidden()],
    marks: shown.filter(e => e.matches(".fails .mark")).length,
    firstScreen: all("time, .synthetic, .headline").filter(e => box(e).bottom < 844).length,
    colour: view.getComputedStyle(all(".headline")[0]).backgroundColor,
    steps: all("#steps li").length,
    broken: all("a").filter(link => !target(link)).map(link => link.outerHTML),
    rows: all(".scorecard a").map(a => [a.textContent, target(a).querySelector("svg").ariaLabel]),
    bare: all("figure[id]").filter(e => all(".legend, .result", e).length != 2).length,
    smallest: Math.min(99, ...all("svg text:not(.upright)").map(size)),
    labels: all(".map text").map(text => text.textContent),
    covering: all(".map text").filter(
      text => all("circle", text.parentNode).some(dot => meet(box(text), box(dot)))).length,
  };
}
onload = () => {
  const frames = [...document.querySelectorAll("iframe")], found = frames.map(measure);
  frames.forEach(frame => frame.remove());
  document.querySelector("pre").textContent = JSON.stringify(found);
}</script>"""


@in_browser
def test_at_390_px_each_verdict_can_be_read_and_all_can_be_opened(report, works, tmp_path):
    early = published(works.study, tmp_path, {DATA: {"series": works.series}})
    pages = {"179, 38, 30": report.page, "27, 110, 58": works.page, "85, 85, 85": early.page}
    frames = "".join(FRAME.format(html.escape(page)) for page in pages.values())
    (tmp_path / "frames.html").write_text(MEASURE.replace("FRAMES", frames), encoding="utf-8")
    shown = browse(tmp_path, tmp_path / "frames.html", "--dump-dom", "--hide-scrollbars")
    red, green, grey = json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", shown)[1]))
    for colour, found in zip(pages, (red, green, grey), strict=True):
        assert found["colour"] == f"rgb({colour})" and found["firstScreen"] == 3
        assert found["width"] == 390 and found["outside"] == [] and found["broken"] == []
        assert found["hidden"][1] == found["bare"] == found["covering"] == 0
        assert found["smallest"] > 10 and 2 <= found["steps"] <= 3
    assert "J2 100%" in green["labels"] and "outlet" in grey["labels"]
    assert red["hidden"][0] > 100
    assert red["marks"] == report.page.count('<span class="mark">✗') > 100
    assert len(red["rows"]) == 100 and red["rows"][0][0] == STORMS[-1]  # the largest
    assert all(figure.endswith(f" in {storm}") for storm, figure in red["rows"])


@in_browser
def test_every_hydrograph_prints(works, tmp_path):
    pypdf = pytest.importorskip("pypdf")
    series, _ = survey(STORMS[:10], {"outlet": "flow"})
    events = {name: replace(works.study.events["a"], name=name) for name in STORMS[:10]}
    page = published(replace(works.study, events=events), tmp_path, {DATA: {"series": series}}).page
    assert page.count('class="more"') == 4
    (tmp_path / "a.html").write_text(page, encoding="utf-8")
    browse(tmp_path, tmp_path / "a.html", f"--print-to-pdf={tmp_path / 'a.pdf'}")
    text = " ".join(one.extract_text() for one in pypdf.PdfReader(tmp_path / "a.pdf").pages)
    assert text.count("time, from 2020-06-01") == 10


@in_browser
def test_on_a4_a_table_that_runs_on_repeats_its_head(report, tmp_path):
    pypdf = pytest.importorskip("pypdf")
    short = tmp_path / "short.html"  # a hundred figures are slow to print, and hold no table
    short.write_text(report.page.split('<h2 id="series"')[0], encoding="utf-8")
    browse(tmp_path, short, f"--print-to-pdf={tmp_path / 'a.pdf'}", "--no-pdf-header-footer")
    pages = pypdf.PdfReader(tmp_path / "a.pdf").pages
    assert (pages[0].mediabox.width, pages[0].mediabox.height) == pytest.approx((595, 842), abs=1)
    texts = [" ".join(page.extract_text().split()) for page in pages]
    rows = [(text, re.search(r"calibrated left out", text)) for text in texts]
    with_rows = [text[: row.start()] for text, row in rows if row]
    assert all("Storm Model NSE KGE" in above for above in with_rows)
    assert any("Limits:" not in above for above in with_rows)  # so some table did run on
    assert all("Synthetic measurements" in text for text in texts)
