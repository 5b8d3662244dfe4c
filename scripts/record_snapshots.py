"""Store the numbers of `tests/support/snapshots.py` again, after a change that is meant."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support.snapshots import CASES, FILE, snapshot

lines = [f"{json.dumps(name)}: {json.dumps(snapshot(name))}" for name in CASES]
FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
