"""Execute notebooks in this environment, and hold each to 1 MB. With --save, write their outputs back."""

import os
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def tidy(cell: nbformat.NotebookNode) -> None:
    """Keep only the package's warnings of what a cell wrote to stderr, without the local paths that they name."""
    for output in cell.outputs:
        if output.get("name") == "stderr":
            output.text = "".join(re.findall(r"DLMWarning: .*\n", output.text))
    cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def warnings_in(notebook: nbformat.NotebookNode) -> set[str]:
    """Return what the cells wrote to stderr."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return {line for output in outputs if output.get("name") == "stderr" for line in output.text.splitlines()}


def run(path: Path) -> bool:
    """Execute a notebook, and show any warning that its saved outputs lack; return whether it is small enough."""
    notebook, began = nbformat.read(path, 4), time.monotonic()
    known = warnings_in(notebook)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            tidy(cell)
    text = nbformat.writes(notebook) + "\n"
    is_small = len(text) <= 1e6
    print(
        f"{path}: {time.monotonic() - began:.0f} s, {len(text) / 1e6:.2f} MB",
        "(TOO LARGE)" * (not is_small),
        *(f"\n{warning}" for warning in sorted(warnings_in(notebook) - known)),
        flush=True,
    )
    if is_small and "--save" in sys.argv:
        path.write_text(text, encoding="utf-8")
    return is_small


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with ProcessPoolExecutor(2) as pool:  # much of each run is compiling, on one core
        passed = list(pool.map(run, [Path(name) for name in sys.argv[1:] if name != "--save"]))
    sys.exit(not all(passed))
