import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from asor_jax import demo
from asor_jax.cli import main

IDS = ["=A1", "$x_$", "north", "7"]
CORNERS = np.array([[0, 0], [9, 0], [9, 9], [0, 9]])
STAMPS = 1_732_085_150_570_712_154 + 250_000_001 * np.arange(40)
PATH = np.column_stack([np.linspace(2, 7, 40), np.full(40, 3)])
SMOOTH = ["smooth", "log.csv", "--anchors", "anchors.csv", "--out", "track.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ranges = np.linalg.norm(PATH[:, None] - CORNERS, axis=2)
    ranges += np.random.default_rng(0).normal(0, 0.03, ranges.shape)
    ranges[5, 2], ranges[9, 0] = 1e308, 0
    log = {"time": STAMPS.repeat(4), "anchor": IDS * 40, "range": ranges.ravel()}
    pd.DataFrame(log).to_csv("log.csv", index=False)
    pd.DataFrame(CORNERS, columns=[*"xy"]).assign(id=IDS).to_csv("anchors.csv", index=False)
    pd.DataFrame(PATH, columns=[*"xy"]).assign(time=STAMPS).to_csv("truth.csv", index=False)
    return tmp_path


def test_smooth_writes_everything(folder, capsys):
    assert main([*SMOOTH, "--truth=truth.csv", "--readings=each.csv", "--plot=track.png"]) == 0
    out, err = capsys.readouterr()
    track, readings = pd.read_csv("track.csv"), pd.read_csv("each.csv")
    assert track["time"].tolist() == STAMPS.tolist()
    rmse = np.sqrt(((track[["x", "y"]] - PATH) ** 2).sum(axis=1).mean())
    assert rmse < 0.05 and f"{rmse:.3f} (horizontal" in out
    assert "159 used, 1 missing" in out and "north: 2.5%" in out and not err
    assert readings.query("outlier_prob > 0.5")["range"].tolist() == [1e308]
    assert readings["anchor"][0] == "'=A1"
    assert (folder / "track.png").read_bytes().startswith(b"\x89PNG")


def test_a_warning_is_one_line(capsys):
    assert main([*SMOOTH, "--height", "-0.5"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("asor-jax: warning: the anchors have no z")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--height", "nan"], "--height cannot be nan"),
        (["--height", "tall"], "--height"),
        (["--range-noise", "-1"], "--range-noise"),
        (["--start", "-1,x"], "--start cannot be 'x'"),
        (["--method", "best"], "adaptive"),
        (["--plot", "track.bmp"], ".png"),
        (["--columns", "when"], "--columns"),
        (["--truth", "absent.csv"], "absent.csv"),
        (["--readings", "log.csv"], "overwrite the input"),
        (["--out", ""], "empty"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(folder, capsys, flags, words):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main([*SMOOTH, *flags]) != 0
    out, err = capsys.readouterr()
    assert words in err and err.count("\n") == 1 and not out
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_missing_extra_says_how_to_install_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert main(SMOOTH) == 1
    assert 'pip install ".[cli]"' in capsys.readouterr().err


def run_without(packages, *arguments):
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({packages}));"
        "from asor_jax.logs.choices import METHODS;"
        "[METHODS.pop(name) for name in list(METHODS) if name != 'gaussian'];"  # Each compiles.
        "from asor_jax.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_help_needs_neither_jax_nor_pandas():
    assert "examples:" in run_without(["jax", "pandas", "numpy"], "smooth", "--help")


def test_demo_needs_no_extra():
    lines = run_without(["pandas", "matplotlib", "openpyxl"], "demo").splitlines()
    scores = {name: float(score) for name, score in map(str.split, lines[-2:])}
    assert scores["Ideal"] < 1 < 3 < scores["Gaussian"]


def test_demo_draws(folder, monkeypatch):
    monkeypatch.setattr(demo, "METHODS", {})
    assert main(["demo", "--plot", "demo.svg"]) == 0
    assert "Ideal" in (folder / "demo.svg").read_text()
