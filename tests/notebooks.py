"""Runs the tutorials. As a script, it stores their outputs."""

import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from benchmarks import framingham

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


def execute(path, folder):
    notebook = nbformat.read(path, 4)
    os.environ["FRAMINGHAM_CSV"] = str(framingham.PATH.resolve())
    NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=folder)
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [o for o in cell.outputs if not is_about_progress(o)]
    return notebook


def is_about_progress(output):
    """Our own line, once it is cleared; or Pyro's complaint that ipywidgets is absent."""
    return output.get("data") == {"text/plain": ""} or "TqdmWarning" in output.get("text", "")


if __name__ == "__main__":
    import tempfile

    for notebook_path in NOTEBOOKS:
        with tempfile.TemporaryDirectory() as scratch:
            nbformat.write(execute(notebook_path, scratch), notebook_path)
