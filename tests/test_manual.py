"""The manual's examples, run as they are printed."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_tutorial(cli, python):
    cells = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    assert "Use N = " in python("\n".join(cells))
    assert "mirrored" in Path("my-run.svg").read_text()
    assert cli("report", "my-run").status == 0
