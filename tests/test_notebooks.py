import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from tests.compiler import COLLECT_SELDOM

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
COMPUTING = {"3-fitting", "5-calibrating", "6-ships-and-flights", "7-cameras", "8-imu-walk"}
CASES = [
    pytest.param(path, id=path.stem, marks=pytest.mark.computes if path.stem in COMPUTING else ())
    for path in NOTEBOOKS
]
SIMULATED, RECORDED = CASES[:3], CASES[3:]


def kinds_of_output(notebook):
    """For each code cell, whether it shows text and how many pictures."""
    return [
        (
            any(output.get("name") == "stdout" for output in cell.outputs),
            sum("image/png" in output.get("data", ()) for output in cell.outputs),
        )
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


def execute(path, **variables):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(COLLECT_SELDOM))
    stored = kinds_of_output(notebook)
    # The kernel picks its own back end, which puts the pictures in the notebook.
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}})
    assert kinds_of_output(client.execute(env=env | variables)) == stored


@pytest.mark.parametrize("path", SIMULATED)
def test_notebook_runs(path):
    execute(path)


@pytest.mark.parametrize("path", RECORDED)
def test_a_notebook_of_recordings_runs(path, data_dir):
    execute(path, ASOR_DATA=str(data_dir.resolve()))


def test_without_the_recordings_it_says_how_to_get_them(tmp_path):
    with pytest.raises(CellExecutionError, match=r"FileNotFoundError.*Download"):
        execute(NOTEBOOKS[3], ASOR_DATA=str(tmp_path))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any(pictures for _, pictures in kinds_of_output(notebook))
    assert not any(output.get("name") == "stderr" for cell in cells for output in cell.outputs)
