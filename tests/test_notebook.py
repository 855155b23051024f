import re
from pathlib import Path

import nbclient
import nbformat

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "tutorial.ipynb"


def test_the_tutorial_runs_learns_and_plots(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    ann, converted, hybrid = map(float, re.findall(r": ([\d.]+)%", printed))
    assert ann > 80
    assert hybrid > converted > 60
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3
