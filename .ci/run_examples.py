"""Run scripts, and the Python blocks of Markdown pages, each in a new process and an empty folder."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

for page in map(Path, sys.argv[1:]):
    text = page.read_text(encoding="utf-8")
    code = (
        text
        if page.suffix == ".py"
        else "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    )
    if not code:
        continue
    with tempfile.TemporaryDirectory() as folder:
        began, script = time.monotonic(), Path(folder, "example.py")
        script.write_text(code, encoding="utf-8")
        ran = subprocess.run(
            [sys.executable, script], cwd=folder, env=os.environ | {"MPLBACKEND": "agg"}, capture_output=True, text=True
        )
    if ran.returncode:
        sys.exit(f"{page} failed:\n{ran.stdout}{ran.stderr}")
    print(f"{page}: ran in {time.monotonic() - began:.0f} s", flush=True)
