"""Execute notebooks in this environment, and hold each to 1 MB. With --save, write their outputs back."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
for path in (Path(argument) for argument in sys.argv[1:] if argument != "--save"):
    notebook, began = nbformat.read(path, 4), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:  # warnings name local paths, and progress bars say nothing once they are over
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    text = nbformat.writes(notebook) + "\n"
    print(f"{path}: {time.monotonic() - began:.0f} s, {len(text) / 1e6:.2f} MB", flush=True)
    if len(text) > 1e6:
        sys.exit(f"{path} is over 1 MB.")
    if "--save" in sys.argv:
        path.write_text(text, encoding="utf-8")
