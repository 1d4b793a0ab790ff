"""Whether `asor-jax fixes` leaves good fixes at least as good as it found them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from asor_jax import logs
from benchmarks import habits
from benchmarks.report import Row
from benchmarks.scoreboard.scores import caught_warnings
from benchmarks.scoreboard.selection import Selection
from benchmarks.scoreboard.tables import percent

HARMED, RUINED = 1.5, 3.0
_TRACKS_A_PROBLEM = 9


class Harm(NamedTuple):
    ratio: float  # The RMS error at the good fixes, over theirs.
    caught: int
    bad: int
    warned: bool


def harm_of(track: habits.Drawn, places: np.ndarray, rejected: np.ndarray, warned: bool) -> Harm:
    ours, raw = (np.abs(each - track.truth)[~track.bad] for each in (places, track.fixes))
    # A stale fix of a vehicle at rest is no fault.
    far = track.bad & (np.abs(track.fixes - track.truth) > 50)
    return Harm(
        np.linalg.norm(ours) / np.linalg.norm(raw), (far & rejected).sum(), far.sum(), warned
    )


def by_command(track: habits.Drawn) -> Harm:
    """Each track is a file of its own, so that it can learn from no other."""
    with caught_warnings() as warned:
        table = logs.smooth_fixes(track.frame()).table
    rejected = table["outlier_prob"].to_numpy() > 0.5
    return harm_of(track, habits.places_of(table), rejected, bool(warned))


def by_spike_filter(track: habits.Drawn) -> Harm:
    return harm_of(track, *habits.spike_filter(track.fixes), False)


def summary(harms: list[Harm]) -> Row:
    ratio, caught, bad, warned = np.array(harms, float).T
    return (
        np.median(ratio),
        f"{100 * np.mean(ratio > HARMED):.1f}",
        int(((ratio > RUINED) & (warned == 0)).sum()),
        percent(warned.mean()),
        f"{100 * caught.sum() / bad.sum():.1f}" if bad.any() else "",
    )


def harm(selection: Selection) -> Iterator[Row]:
    """Tracks drawn by habit, with a fix every second to every two hours. A track's harm is its RMS
    error at the good fixes over theirs"""
    if not selection.wants("drawn_habits", quick=True):
        return
    count = _TRACKS_A_PROBLEM * selection.problems
    seeds = selection.halves(range(count), range(40_000, 40_000 + count))
    harmed = f"over {HARMED:g} (%)", f"over {RUINED:g}, unwarned"
    yield "fixes", "tool", "tracks", "median harm", *harmed, "warned (%)", "caught (%)"
    for fault in habits.FAULTS:
        tracks = [habits.draw(seed, fault) for seed in seeds]
        for name, tool in {"command": by_command, "spike filter": by_spike_filter}.items():
            harms = list(map(tool, tracks))
            for track, own in zip(tracks, harms, strict=True) if selection.tracks else ():
                yield fault, name, track.name, *summary([own])
            yield fault, name, len(tracks), *summary(harms)
