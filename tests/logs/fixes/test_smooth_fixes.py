"""Whole runs. All have two sensors and one length, and so share one compilation."""

import json
import pickle
import sys
from pathlib import Path

import gpxpy
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from asor_jax.cli import main
from asor_jax.logs import LogError, LogWarning, smooth_fixes
from asor_jax.logs.fixes.tracking import series, tracker
from benchmarks import habits
from benchmarks.scoreboard import drives, fix_sets, fixes, harm
from benchmarks.simulated_fixes import GEOD, errors, fleet
from tests.compiler import quick_code

pytestmark = pytest.mark.filterwarnings("error::asor_jax.logs.LogWarning")

STARTS = [(47.0, 8.0), (-17.0, 179.99), (89.999, 0.0)]
NAMES = np.array(["=1+1", "$x_$ <a>", "pole"])
RIDE = fleet(STARTS[:1], 200, seed=1)


@pytest.fixture(scope="module")
def logged():
    frame = fleet(STARTS, 200).sample(frac=1, random_state=0, ignore_index=True)
    return frame.assign(id=NAMES[frame["id"]], owner="me")


@pytest.fixture(scope="module")
def result(logged):
    return smooth_fixes(logged, accuracy=0)  # The simulated errors do not last.


@pytest.fixture(autouse=True, scope="module")
def _short_windows_and_quick_code():
    with pytest.MonkeyPatch.context() as patch, quick_code():
        for module in (series, tracker):
            patch.setattr(module, "LONGEST", 200)
        yield


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_tracks_anywhere_come_out_clean_in_the_order_given(logged, result):
    table = result.table
    own = "id time lat lon speed course east_std north_std correlation outlier_prob"
    assert [*table] == [*own.split(), *logged.columns[4:]]
    assert table[["id", "time"]].equals(logged[["id", "time"]])
    for _, rows in table.groupby("id"):
        assert rms(errors(rows)) < 3.5
        assert 0.7 < rms(errors(rows)) / rms(np.hypot(rows["east_std"], rows["north_std"])) < 1.4
        assert ((rows["outlier_prob"] > 0.5) == rows["jumped"]).mean() > 0.99
        assert rms(rows["speed"] - rows["true_speed"]) < 1
        assert rms((rows["course"] - rows["true_course"] + 180) % 360 - 180) < 6
    assert_allclose(result.tracks["noise"], 5, rtol=0.15)
    lengths = logged.groupby("id", sort=False)["true_speed"].sum()
    assert_allclose(result.tracks["length_after"], lengths, rtol=0.03)
    assert (result.tracks["length_before"] > 5 * result.tracks["length_after"]).all()


def test_a_long_flight_has_no_seams():
    flight = fleet([(35.0, 140.0)], 700, speed=250, step=60, agility=0.00005)
    distances = errors(smooth_fixes(flight).table)
    assert rms(distances) < 5 and distances.max() < 20


def test_the_grid_agrees_with_the_fixes_and_is_less_sure_in_a_gap():
    gappy = RIDE.drop(index=range(80, 120)).assign(owner="me")
    plain, grid = smooth_fixes(gappy, accuracy=0).table, smooth_fixes(gappy, every=0.5, accuracy=0)
    assert len(grid.table) == 399 and "without 'true_lat'" in str(grid)
    assert (grid.table["owner"] == "me").all()
    both = grid.table.merge(plain, on="time", suffixes=("", "_plain"))
    assert len(both) == 160
    assert GEOD.inv(*both[["lon", "lat", "lon_plain", "lat_plain"]].to_numpy().T)[2].max() < 0.3
    assert_allclose(both["east_std"], both["east_std_plain"], rtol=0.1)
    gap = grid.table[160:240:2].reset_index().join(RIDE[80:120].reset_index().filter(like="true"))
    assert gap["east_std"].max() > 3 * plain["east_std"].median()
    assert (errors(gap) < 3 * np.hypot(gap["east_std"], gap["north_std"])).all()


def test_rows_without_a_fix_or_a_time_stay():
    frame = RIDE.copy()
    frame.loc[[0, 50], ["lat", "lon"]], frame.loc[70, "time"] = 0.0, pd.NaT
    result = smooth_fixes(frame)
    table = result.table
    assert (
        np.isnan(table["lat"][0])
        and errors(table)[50] < 10
        and table["lat"][70] == frame["lat"][70]
    )
    assert table["outlier_prob"].isna().sum() == 3 and "2 rows, of which 1 got one" in str(result)


def test_a_wild_altitude_has_its_own_verdict():
    truth = 400 + 20 * np.sin(np.arange(200) / 30)
    wild = np.arange(200) % 25 == 7
    table = smooth_fixes(
        RIDE.assign(alt=truth + np.random.default_rng(0).normal(0, 2, 200) + 900 * wild)
    ).table
    assert rms(table["alt"] - truth) < 1 and ((table["alt_outlier_prob"] > 0.5) == wild).all()
    assert_allclose(table["lat"], smooth_fixes(RIDE).table["lat"], rtol=0, atol=1e-12)


def test_an_error_ellipse_is_used_along_its_own_axes():
    """Each fix is good across one diagonal only, and they take turns."""
    random, azimuth = np.random.default_rng(0), np.where(np.arange(200) % 2, 45.0, 135.0)
    lon, lat, _ = GEOD.fwd(RIDE["true_lon"], RIDE["true_lat"], azimuth, random.normal(0, 100, 200))
    lon, lat, _ = GEOD.fwd(lon, lat, azimuth + 90, random.normal(0, 2, 200))
    frame = RIDE.assign(lon=lon, lat=lat, smaj=100 * 2**0.5, smin=2 * 2**0.5, eor=azimuth)
    assert rms(errors(smooth_fixes(frame).table)) < 3


def test_a_stated_accuracy_that_the_fixes_do_not_show_stays_in_the_uncertainty():
    table = smooth_fixes(RIDE.assign(accuracy=1.51 * 20)).table
    assert_allclose(table["east_std"].median(), np.sqrt(20**2 - 5**2), rtol=0.03)


def test_where_none_is_stated_the_usual_lasting_error_is_in_the_deviations():
    frame = RIDE.assign(alt=np.random.default_rng(0).normal(400, 2, 200))
    none, usual, given = (smooth_fixes(frame, accuracy=size, every=2) for size in (0, None, 8))
    for result, size in [(usual, 2.5), (given, 8)]:
        assert result.table["lat"].equals(none.table["lat"]) and f"{size} m is in the" in str(
            result
        )
        for column, factor in {"east_std": 1, "north_std": 1, "alt_std": 2}.items():
            assert_allclose(result.table[column], np.hypot(none.table[column], factor * size))
    assert "--accuracy" in str(usual) and "lasting" not in str(none)
    assert "lasting" not in str(smooth_fixes(RIDE.assign(lc="1")))


@pytest.mark.parametrize(("fault", "most_harmed"), [("clean", 0.02), ("spikes", 0.05)])
def test_good_fixes_are_not_made_worse(fault, most_harmed):
    tracks = [habits.draw(seed, fault) for seed in range(63)]
    ratio, caught, bad, warned = np.transpose([*map(harm.by_command, tracks)])
    assert np.mean(ratio > harm.HARMED) <= most_harmed and np.median(ratio) < 0.85
    if fault == "clean":
        assert warned[ratio > harm.RUINED].all() and warned.mean() < 0.05
    else:
        assert caught.sum() >= 0.95 * bad.sum()


@pytest.mark.usefixtures("data_dir")
def test_a_phones_drive_is_honest_about_its_error():
    found = drives.score_drive("phone.nmea")
    assert found.error <= found.simple and found.inside > 0.8 and found.claimed < 4 * found.error


def test_planar_fixes_do_not_depend_on_their_origin_and_short_tracks_borrow():
    noise = np.random.default_rng(0).normal(0, 1, (106, 2))
    points = np.r_[:100, :6][:, None] * [3.0, 1.0] + noise
    points[103] += 200
    frame = pd.DataFrame(points, columns=[*"xy"]).assign(
        time=np.r_[:100, :6], id=np.r_[:106] // 100
    )
    near, far = (smooth_fixes(frame.assign(x=frame["x"] + x)).table for x in (0, 5e6))
    assert_allclose(far["x"] - 5e6, near["x"], atol=1e-3)
    assert near["outlier_prob"][103] > 0.99 and abs(near["x"][103] - 9) < 2


def test_a_rejected_stretch_is_reported_by_its_row():
    frame, random = RIDE.copy(), np.random.default_rng(0)
    frame.loc[100:111, ["lat", "lon"]] += random.normal(0, 0.1, (12, 2))
    with pytest.warns(LogWarning, match=r"row (99|100): from here 1\d fixes on end were rejected"):
        smooth_fixes(frame)


def test_geojson_is_cut_at_the_date_line_and_reads_back(result, read):
    result.write("out.geojson")
    features = json.loads(Path("out.geojson").read_text())["features"]
    lines = {each["properties"]["id"]: each["geometry"] for each in features[:3]}
    west, east = lines[NAMES[1]]["coordinates"]
    assert west[-1] == [180, east[0][1]] and east[0][0] == -180 and len(features) == 603
    back = read(["out.geojson"])
    assert_allclose(back.places, result.table[["lon", "lat"]], atol=1e-6)


def test_the_plot_shows_every_track_and_every_rejected_fix(result):
    figure = pickle.loads(pickle.dumps(result)).plot()
    figure.canvas.draw()
    pyplot.close(figure)
    _, *panels = figure.axes
    assert sorted(ax.get_title("left").rpartition(":")[0] for ax in panels) == sorted(NAMES)
    marked = sum(len(line.get_xdata()) for ax in panels for line in ax.lines[1:])
    assert marked == (result.table["outlier_prob"] > 0.5).sum()
    assert all(np.ptp(ax.get_xlim()) < 10 for ax in panels)  # degrees, or at the pole kilometres


def test_the_command_moves_a_gpx_files_points_and_keeps_the_rest(write, capsys, monkeypatch):
    points = [
        f'<trkpt lat="{fix.lat}" lon="{fix.lon}"><time>{fix.time.isoformat()}Z</time>'
        f"<sat>{fix.Index}</sat></trkpt>"
        for fix in RIDE.itertuples()
    ]
    body = "".join(f"<trkseg>{''.join(part)}</trkseg>" for part in (points[:90], points[110:]))
    write(
        f'<gpx version="1.1"><wpt lat="1" lon="2"/><trk><name>a</name>{body}</trk></gpx>', "a.gpx"
    )
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["fixes", "a.gpx", "--out=b.gpx", "--plot=b.png", "--tracks=b.csv"]) == 0
    assert main(["fixes", "a.gpx", "--out=c.gpx", "--every=10"]) == 0
    out, err = capsys.readouterr()
    assert "length after" in out and " km" in out and "smoothing: 100%" in err
    assert Path("b.png").read_bytes().startswith(b"\x89PNG") and len(pd.read_csv("b.csv")) == 1
    for name, counts in [("b.gpx", [90, 90]), ("c.gpx", [9, 9])]:
        found = gpxpy.parse(Path(name).read_text())
        assert len(found.waypoints) == 1 and found.tracks[0].name == "a"
        assert [len(segment.points) for segment in found.tracks[0].segments] == counts
        for point, *_ in found.walk():
            row = 60 * point.time.minute + point.time.second
            assert (
                GEOD.inv(point.longitude, point.latitude, *RIDE.loc[row, ["true_lon", "true_lat"]])[
                    2
                ]
                < 12
            )
            assert point.satellites == (row if name == "b.gpx" else None)


def test_a_table_is_written_with_its_text_defused_and_never_over_an_input(result, write):
    result.write("out.csv")
    back = pd.read_csv("out.csv")
    assert (
        set(back["id"]) == {"'=1+1", *NAMES[1:]} and rms(errors(back) - errors(result.table)) < 0.01
    )
    with pytest.raises(LogError, match="overwrite the input"):
        smooth_fixes(write("lat,lon\n1,2\n")).write("fixes.csv")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--every", "0"], "--every cannot be"),
        (["--every", "0.001"], "over the limit"),
        (["--noise", "nan"], "--noise cannot be"),
        (["--accuracy", "-1"], "--accuracy cannot be"),
        (["--out", "out.gpx"], "needs degrees"),
        (["--out", "out.kml"], "no such format"),
        (["--columns", "alt=height"], "no column 'height'"),
        (["--tracks", "fixes.csv"], "overwrite the input"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(write, capsys, flags, words):
    assert main(["fixes", write("time (h),x,y\n0,1,2\n90,2,3\n"), "--out=out.csv", *flags]) == 1
    out, err = capsys.readouterr()
    assert words in err and err.count("\n") == 1 and not out
    assert [path.name for path in Path().iterdir()] == ["fixes.csv"]


def test_the_scoreboard_hides_its_held_out_fixes_from_the_command():
    logged = RIDE.rename(columns={"true_lat": "latitude", "true_lon": "longitude"})
    truth = fix_sets.to_plane(logged["latitude"].to_numpy(), logged["longitude"].to_numpy())
    noisy = truth + np.random.default_rng(0).normal(0, 5, truth.shape)
    (found,) = fixes.score_command([fix_sets.Fixes("a", np.arange(200.0), noisy, None, logged)])
    # A fix that was seen would be nearer than its own noise, which is 7.1 m.
    assert 7 < found.error < found.simple and found.inside > 0.85


def test_a_logger_that_repeats_every_fix_still_shows_its_noise():
    result = smooth_fixes(pd.concat([RIDE[:60]] * 3))
    assert 4 < result.tracks["noise"][0] < 6.5 and rms(errors(result.table)) < 4


def test_a_poller_that_stamps_its_own_times_does_not_drag_the_track():
    ride = fleet(STARTS[:1], 50, seed=1, step=4.0)
    polls = [ride.assign(time=ride["time"] + pd.Timedelta(seconds=late)) for late in range(4)]
    alone, polled = smooth_fixes(ride), smooth_fixes(pd.concat(polls))
    assert_allclose(polled.tracks["noise"], alone.tracks["noise"], rtol=1e-4)
    assert rms(errors(polled.table[:45])) < 1.1 * rms(errors(alone.table[:45]))
    assert ((polled.table["outlier_prob"] > 0.5) == polled.table["jumped"]).all()


def test_copies_of_a_wrong_fix_do_not_confirm_it_when_times_are_cut():
    ride = fleet(STARTS[:1], 100, seed=1, step=0.5)
    table = smooth_fixes(pd.concat([ride.assign(time=ride["time"].dt.floor("s"))] * 2)).table
    assert ((table["outlier_prob"] > 0.5) == table["jumped"]).mean() > 0.97


def test_wrong_fixes_that_agree_with_each_other_are_no_manoeuvre():
    frame = RIDE.copy()
    frame.loc[80:99, "lat"] += 0.005
    with pytest.warns(LogWarning, match="fixes on end were rejected"):
        table = smooth_fixes(frame).table
    assert (table.loc[80:99, "outlier_prob"] == 1).all() and errors(table).max() < 60
