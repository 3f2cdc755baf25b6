"""How often each check rejects a true model and a wrong one, for each kind in the conformance suite."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.conformance.kinds import KINDS
from tests.conformance.verdicts import rejections, spoilt

TRUE, WRONG = 400, 50
CHECKS = "diagnostics", "coverage", "predictive_check"

if __name__ == "__main__":
    print("| Kind | `diagnostics` | `coverage` | `predictive_check` |\n|---|---|---|---|")
    for kind in (kind for kind in KINDS if kind.name in sys.argv[1:] or len(sys.argv) == 1):
        false_alarms = rejections(kind, map(kind.simulate, range(TRUE))) / TRUE
        power = rejections(kind, (spoilt(kind, seed) for seed in range(WRONG))) / WRONG
        cells = " | ".join(f"{false_alarms[c]:.1%}, {power[c]:.0%}" if c in power else "" for c in CHECKS)
        print(f"| {kind} | {cells} |", flush=True)
