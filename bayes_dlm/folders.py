"""Keeps a home folder that cannot be written to from costing more than the caches."""

import atexit
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


@cache
def _scratch() -> str:
    folder = tempfile.mkdtemp(prefix="bayes_dlm-")
    owner = os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # and not a forked child
            shutil.rmtree(folder, ignore_errors=True)

    return folder


def redirect_caches() -> None:
    """Send PyTensor's and ArviZ's caches to a temporary folder if they would fail on import."""
    home, flags = Path(os.path.expanduser("~")), os.environ.get("PYTENSOR_FLAGS", "")
    chosen = "compiledir" in flags or "PYTENSORRC" in os.environ or os.path.exists(home / ".pytensorrc")
    if "pytensor" not in sys.modules and not chosen and not _writable(home / ".pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_scratch()}".lstrip(",")
    if sys.platform == "linux" and not _writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = _scratch()
