"""Time a check of a project's suite, against one plain run of pytest.

Usage: python benchmarks/gate_cost.py PROJECT --pytest PATH --python PYTHON --edit MODULE.py

PROJECT is a git repository whose last commit changes only its docs. A clone of it is checked
against that commit's parent, and then with a comment added to the module.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def timed(command, folder):
    began = time.perf_counter()
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - began, done


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path)
    parser.add_argument("--pytest", required=True, help="the suite, from the project's top")
    parser.add_argument("--python", required=True, type=Path, help="the project's own")
    parser.add_argument("--edit", required=True, help="a module that the suite loads")
    given = parser.parse_args()
    python = given.python.absolute()

    with tempfile.TemporaryDirectory() as scratch:
        clone = Path(scratch) / given.project.resolve().name
        subprocess.run(["git", "clone", "--quiet", given.project, clone], check=True)
        plain, done = timed([python, "-m", "pytest", "--benchmark-only", given.pytest], clone)
        print("| run | status | cases timed | pairs, on average | seconds | over plain pytest |")
        print("|---|---|---|---|---|---|")
        print(f"| plain pytest | {done.returncode} | | | {plain:.0f} | |", flush=True)

        def check(name, base):
            options = ["--base", base, "--pytest", given.pytest, "--python", python, "--json"]
            seconds, done = timed([sys.executable, "-m", "lensbench", "check", *options], clone)
            pairs = [case["pairs"] for case in json.loads(done.stdout)["cases"] if case["pairs"]]
            cells = [name, done.returncode, len(pairs), f"{statistics.fmean(pairs or [0]):.1f}"]
            cells += [f"{seconds:.0f}", f"{seconds / plain:.2f}"]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)

        check("docs only", "HEAD~1")
        with (clone / given.edit).open("a") as module:
            module.write("# A comment.\n")
        check("a harmless edit", "HEAD")


if __name__ == "__main__":
    main()
