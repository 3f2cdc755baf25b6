"""Run scripts, and the Python blocks of Markdown pages, each in a new process and an empty folder.

A picture that directly follows a block is the last figure that the block draws. With --save, it is written again.
With --print, the output of each program is shown; without it, only the package's warnings.
With --released, the programs are instead those of the last release, notebooks too, wherever they have changed since.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

RELEASE = "49b6ebd"
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.DOTALL | re.MULTILINE)
KEEP_FIGURE = """
import matplotlib.pyplot as _plt
assert _plt.get_fignums(), "This block draws nothing, but a picture follows it."
_plt.savefig({path!r}, dpi=110)
_plt.close("all")
"""


def code_in(page: Path, text: str) -> str:
    """Return the program in the text of a page."""
    if page.suffix == ".py":
        return text
    if page.suffix == ".ipynb":
        cells = (cell["source"] for cell in json.loads(text)["cells"] if cell["cell_type"] == "code")
        return "from IPython.display import display\n" + "\n".join(map("".join, cells))
    parts = []
    for block, picture in BLOCK.findall(text):
        target = page.parent.resolve() / picture if "--save" in sys.argv else "figure.png"
        parts.append(block + (KEEP_FIGURE.format(path=str(target)) if picture else ""))
    return "\n".join(parts)


def git(*arguments: str) -> str:
    """Return what git prints."""
    return subprocess.run(["git", *arguments], capture_output=True, encoding="utf-8", check=True).stdout


def code_of(page: Path) -> str:
    """Return the program to run for a page, if any."""
    code = code_in(page, page.read_text(encoding="utf-8")) if page.exists() else ""
    if "--released" not in sys.argv:
        return code
    released = code_in(page, git("show", f"{RELEASE}:{page.as_posix()}"))
    return "" if released == code else released


def run(page: Path) -> bool:
    """Run a page's program, if it has one; return whether that went well."""
    if not (code := code_of(page)):
        return True
    with tempfile.TemporaryDirectory() as folder:
        began, script = time.monotonic(), Path(folder, "example.py")
        script.write_text(code, encoding="utf-8")
        ran = subprocess.run(
            [sys.executable, script], cwd=folder, env=os.environ | {"MPLBACKEND": "agg"}, capture_output=True, text=True
        )
    print(f"{page}: {'FAILED after' if ran.returncode else 'ran in'} {time.monotonic() - began:.0f} s", flush=True)
    if ran.returncode or "--print" in sys.argv:
        print(ran.stdout + ran.stderr, flush=True)
    else:
        print("".join(re.findall(r"DLMWarning: .*\n", ran.stderr)), end="", flush=True)
    return ran.returncode == 0


names = [name for name in sys.argv[1:] if not name.startswith("--")]
if "--released" in sys.argv:
    listed = git("ls-tree", "-r", "--name-only", RELEASE, *names).splitlines()
    names = [name for name in listed if name.endswith((".md", ".py", ".ipynb")) and name != "docs/conf.py"]
with ThreadPoolExecutor(2) as pool:  # much of each run is compiling, on one core
    passed = list(pool.map(run, map(Path, names)))
sys.exit(not all(passed))
