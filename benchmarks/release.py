"""Release 0.1.0, taken from the git history, and ways to run either it or this checkout in another process."""

import compileall
import json
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

RELEASE = "9fb7353"
OURS = Path(__file__).parents[1]


def released() -> Path:
    """Return the folder of the release. It is kept in the environment, and so are its compiled kernels."""
    folder = Path(sys.prefix) / f"bayes_dlm-{RELEASE}"
    if not (folder / "bayes_dlm").is_dir():
        folder.mkdir(exist_ok=True)
        archive = subprocess.run(["git", "archive", RELEASE, "bayes_dlm"], cwd=OURS, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def _use_package_in(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    import bayes_dlm

    if Path(bayes_dlm.__file__).parents[1] != folder:
        raise RuntimeError(f"bayes_dlm came from {bayes_dlm.__file__}, not from {folder}.")


def process_for(folder: Path) -> ProcessPoolExecutor:
    """Return one process that has the package in a folder."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_package_in, (folder,))


def run_in(folder: Path, script: str, *arguments: str, **environment: str) -> Any:
    """Run a script in a new process that has the package in a folder; return the JSON on its last line."""
    compileall.compile_dir(folder / "bayes_dlm", quiet=1)  # as installing it would
    env = os.environ | {"PYTHONPATH": str(folder)} | environment
    ran = subprocess.run([sys.executable, script, *arguments], env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(ran.stdout.splitlines()[-1])
