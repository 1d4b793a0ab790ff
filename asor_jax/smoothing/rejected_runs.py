"""Stretches in which the rejected readings agree with each other: the mark of a missed move."""

import heapq

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from asor_jax.backend import fused, runs_last, scan
from asor_jax.smoothing.repeats import last_marked, next_marked

# Two rejected readings agree if they are this many times nearer each other than the last good one.
# Independent outliers do so about one time in five, and so seldom in this many rows on end.
_NEARER, _ROWS = 3.0, 4
# Without the readings, it takes this many rows in which none was accepted.
_BLIND_ROWS = 10
# One sensor alone must lose so many readings on end, which outliers seldom do by chance.
_LONG = 20
_MOST_NAMED = 3


def rejected_runs(
    outlier_prob: Float[Array, "time sensor"],
    weights: Float[Array, "time sensor"],
    measurements: Float[Array, "time sensor"] | None,
) -> Bool[Array, " time"]:
    """The rows of each stretch that lost half its readings, if enough of those agree on end."""
    seen, rejected = (outlier_prob != 0) | (weights != 0), outlier_prob > 0.5
    if measurements is None:
        counts, needed = seen.sum(1), _BLIND_ROWS
        lost = agree = (seen & rejected).sum(1) >= counts
    else:
        counts, *tallies = _count_agreeing(measurements, seen, rejected).T
        (lost, agree), needed = (2 * tally >= counts for tally in tallies), _ROWS

    heard, rows = counts > 0, jnp.arange(len(counts))
    total = jnp.cumsum(heard & agree)
    broken = last_marked(~agree)
    enough = agree & (total - jnp.where(broken < 0, 0, total[broken]) >= needed)
    # A row belongs to a run if the nearest row with enough comes before any that is not lost.
    since, until = (last_marked(enough[::step]) for step in (1, -1))
    kept_since, kept_until = (last_marked(~lost[::step]) for step in (1, -1))
    inside = lost & (enough | (since > kept_since) | (until > kept_until)[::-1])
    return inside & (rows <= jnp.where(heard, rows, -1).max())


def outvoted_rows(
    outlier_prob: Float[Array, "time sensor"], measurements: Float[Array, "time sensor"]
) -> Bool[Array, " time"]:
    """The rows of each long stretch in which a sensor was rejected, though it was not stuck."""
    seen, rejected = jnp.isfinite(measurements), outlier_prob > 0.5

    def at(table: Array, rows: Array) -> Array:
        return jnp.take_along_axis(table, rows.clip(0, len(table) - 1), 0)

    total = jnp.cumsum(rejected & (measurements != at(measurements, last_marked(seen))), 0)
    before, after = last_marked(kept := seen & ~rejected), next_marked(kept)
    long = at(total, after) - jnp.where(before < 0, 0, at(total, before)) >= _LONG
    between = (last_marked(rejected) > before) & (next_marked(rejected) < after)
    return (long & (rejected | (~seen & between))).any(1)


def _count_agreeing(
    measurements: Float[Array, "time sensor"],
    seen: Bool[Array, "time sensor"],
    rejected: Bool[Array, "time sensor"],
) -> Int[Array, "time 3"]:
    """Each row's readings, its rejected ones, and those of them that agree with the one before."""

    def step(before: tuple, row: tuple) -> tuple[tuple, Int[Array, " 3"]]:
        (last, last_good, was_rejected), (reading, seen, rejected) = runs_last((before, row))
        change, strayed = jnp.abs(reading - last), jnp.abs(reading - last_good)
        # A sensor that is stuck agrees with itself, and says nothing of a move.
        counted = seen & ~(rejected & (change == 0))
        agreeing = counted & rejected & was_rejected & (_NEARER * change < strayed)
        after = (
            jnp.where(seen, reading, last),
            jnp.where(seen & ~rejected, reading, last_good),
            jnp.where(seen, rejected, was_rejected),
        )
        tallies = [x.sum(dtype=jnp.int32) for x in (counted, counted & rejected, agreeing)]
        return runs_last((after, jnp.stack(tallies)))

    first = measurements[0], measurements[0], rejected[0]
    rows = runs_last((measurements, seen, rejected), tables=True)
    return fused(lambda: scan(step, first, rows)[1])


def name_rows(marked: Bool[np.ndarray, " time"]) -> str:
    """As in "rows 80 to 95 and 200 to 310", the longest stretches first to be named."""
    spans = np.ma.clump_masked(np.ma.array(marked, mask=marked))
    longest = heapq.nlargest(_MOST_NAMED, spans, lambda span: span.stop - span.start)
    names = [f"{span.start} to {span.stop - 1}" for span in sorted(longest)]
    if len(spans) > _MOST_NAMED:
        names.append(f"{len(spans) - _MOST_NAMED} more")
    return "rows " + " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
