"""A reader for each kind of line that a kit prints.

A reader turns the lines that it knows into records, and passes over the others. To add a kit, write
its `read` in a file here and list it below. Of two readers that know as many lines, the first wins.
"""

from collections.abc import Callable, Iterable, Iterator

from asor_jax.logs.reading.console import Line, Record
from asor_jax.logs.reading.kits import dwm1001, json_lines, labelled, mauwb, ros_echo, trek1000
from asor_jax.logs.reading.options import Wanted

Reader = Callable[[Iterable[Line], Wanted], Iterator[Record]]

ANY_FILE: list[Reader] = [json_lines.read, ros_echo.read]  # These may hold a true path too.
KITS: list[Reader] = [dwm1001.read, mauwb.read, trek1000.read, *ANY_FILE, labelled.read]
