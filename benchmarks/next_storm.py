"""How well are storms predicted that were never fitted? This version beside 0.1.0, at defaults.

    python benchmarks/next_storm.py [CASE ...]

Every figure is of validation storms. `cases.py` says how each study is made. All cases take over
an hour on two cores, most of it in version 0.1.0 and in Logan's engine runs. Results are kept, so a
second call repeats only what has changed.
"""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
from cases import MAKERS, study_file
from common import ROOT, WORK, Row, uqlib_command

import uqlib
from uqlib.calibration import scores

MEASURED = [case for case in MAKERS if case not in ("synthetic", "four_storms", "faulty_fifth")]
NOT_WITH_0_1_0 = ("logan",)  # whose runs alone would take it most of an hour


def results(case, released=False, seed=0):
    """The folder of a case's results, brought up to date."""
    study = study_file(case, released)
    out = study.parent / ("results-0.1.0" if released else "results")
    if seed:
        out = out.with_name(f"{out.name}-seed-{seed}")
    if not (released and (out / "report.html").is_file()):
        command = uqlib_command("run", study, "--out", out, "-p", "seed", seed, released=released)
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return out


def storms(out):
    """A row for each validation storm, worked out alike from either version's stored bands."""
    series = uqlib.load_results(out / "01_data.nc")["series"]
    predictions = uqlib.load_results(out / "07_predictions.nc")["predictions"]
    highest = max(s.as_given.max() for s in series.values() if s.use == "calibration")
    rows = []
    for name, s in series.items():
        if s.use != "validation" or not s.varies:
            continue
        band = predictions[name]
        inside = (band["lower"].values <= s.observed) & (s.observed <= band["upper"].values)
        wet = scores.wet_steps(s.observed, band["median"].values)
        above = s.as_given > highest
        rows.append(
            {
                "event": s.event,
                "nse_before": scores.nse(s.observed, s.as_given),
                "nse": scores.nse(s.observed, band["calibrated"].values),
                "crps": band.attrs["crps"],
                "wet": wet.sum(),
                "wet_inside": inside[wet].sum(),
                "above": above.sum(),
                "above_inside": inside[above].sum(),
                "peak": band.attrs.get("peak_in_band", np.nan),
                "volume": band.attrs.get("volume_in_band", np.nan),
            }
        )
    return pd.DataFrame(rows)


def share(table, steps):
    return table[f"{steps}_inside"].sum() / table[steps].sum()


def of_case(case, ours, old):
    def figures(table):
        wet, crps = share(table, "wet"), table["crps"].mean()
        return f"NSE {table['nse'].median():.2f}, wet {wet:.0%}, CRPS {crps:.3g}"

    count = "1 storm" if len(ours) == 1 else f"{len(ours)} storms"
    work = f"{case}, {count} (NSE as given {ours['nse_before'].median():.2f})"
    if old is None:
        return Row(work, figures(ours))
    return Row(
        work, figures(ours), f"0.1.0: {figures(old)}", old["crps"].mean() / ours["crps"].mean()
    )


def over_all(ours, old):
    def wet(tables):
        each = np.mean([share(table, "wet") for table in tables.values()])
        return f"{share(pd.concat(tables), 'wet'):.0%} of all; {each:.0%} as a mean of the cases"

    yield Row("All measured cases: wet steps in the 90% band", wet(ours))
    both = {case: ours[case] for case in old}
    yield Row("The same, in the cases that both versions ran", wet(both), f"0.1.0: {wet(old)}")
    peak, volume = pd.concat(ours)[["peak", "volume"]].mean()
    yield Row("Peaks, and volumes, in their 90% intervals", f"{peak:.0%}, {volume:.0%}")
    ratio = np.exp(np.mean([np.log(ours[k]["crps"].mean() / old[k]["crps"].mean()) for k in old]))
    yield Row("CRPS, as a geometric mean of those cases", f"{ratio:.2f} of 0.1.0's", "", 1 / ratio)


def faulty_meter():
    folders = [results(case) for case in ("four_storms", "faulty_fifth")]
    without, faulty = (storms(out)["nse"].median() for out in folders)
    warnings = json.loads((folders[1] / "summary.json").read_text("utf-8"))["warnings"]
    named = [one["event"] for one in warnings if one["code"] == "event_suspect"]
    ours = f"NSE {faulty:.2f}, and {without:.2f} without it; names {', '.join(named) or 'none'}"
    return Row("The meter reads a third in a fifth storm (2017-06-26)", ours)


def built_in():
    """The study `bogota` has narrower ranges than `init` writes. It gives the README's figure."""
    out = WORK / "bogota"
    command = uqlib_command("run", "bogota", "--out", out)
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    figure = out / "figures" / "07_calibrated_8-October-outlet.png"
    shutil.copyfile(figure, ROOT / "docs" / "unseen_storm.png")
    return of_case("`uqlib run bogota`", storms(out), None)


def measure(cases=tuple(MAKERS)):
    chosen = [case for case in cases if case in (*MEASURED, "synthetic")]
    ours = {case: storms(results(case)) for case in chosen}
    old = {case: storms(results(case, True)) for case in chosen if case not in NOT_WITH_0_1_0}
    rows = [of_case(case, ours[case], old.get(case)) for case in chosen]
    if "bogota_nivel_1" in chosen:
        rows.append(built_in())
    if "synthetic" in chosen:
        now, then = (f"{share(one.pop('synthetic'), 'above'):.0%}" for one in (ours, old))
        work = "synthetic: in the band, above the fitted storm's peak"
        rows.append(Row(work, now, f"0.1.0: {then}"))
    if old:
        rows += over_all(ours, old)
    if "faulty_fifth" in cases:
        rows.append(faulty_meter())
    return rows


if __name__ == "__main__":
    print(*measure(sys.argv[1:] or MAKERS), sep="\n")
