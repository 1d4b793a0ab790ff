"""Read everything that one run left behind: its logs, its anchors and its true path."""

from collections.abc import Iterable
from typing import Any

from asor_jax.logs.problems import LogError
from asor_jax.logs.reading.anchors import Anchors, read_anchors
from asor_jax.logs.reading.headers import parse_columns
from asor_jax.logs.reading.range_log import RangeLog, read_log
from asor_jax.logs.reading.sources import Source
from asor_jax.logs.reading.truth import Truth, read_truth


def read_recording(
    logs: Source | Iterable[Source], anchors: Source | None, truth: Source | None, **options: Any
) -> tuple[Anchors, RangeLog, Truth | None]:
    """The options are `smooth_log`'s, and are described in docs/log-files.md."""
    if anchors is None:
        raise LogError("no anchors were given; list them in a file, and give it with --anchors")
    if options.pop("names") or options.pop("rate"):
        raise LogError("--names and --rate do not apply to these logs; leave them out")
    form = {name: options.pop(name) for name in ("decimal", "encoding", "sheet")}
    known = read_anchors(anchors, anchor_unit=options.pop("anchor_unit"), **form)
    form["date_order"], unit = options.pop("date_order"), options.pop("truth_unit")
    if isinstance(options["columns"], str):
        options["columns"] = parse_columns(options["columns"])
    log = read_log(logs, known, **options, **form)
    return known, log, None if truth is None else read_truth(truth, log, truth_unit=unit, **form)
