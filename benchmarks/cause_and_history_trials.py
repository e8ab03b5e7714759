"""Count how often the gate names the right function, and `history` finds the right commits.

Usage: python benchmarks/cause_and_history_trials.py causes|histories [--seeds 10]

Each seed makes a repository with 20 functions of unequal cost, and a suite of one benchmark.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path

SUITE = "from work import run\n\n\ndef test_run(benchmark):\n    benchmark(run)\n"
FUNCTION = """
def step_{number}():
    total = 0
    for i in range({count}):
        total += i & 7
    return total

"""
FUNCTIONS = 20
COMMITS = 64


def git(folder, *arguments):
    identity = ["-c", "user.name=trial", "-c", "user.email=trial@example.invalid"]
    return subprocess.check_output(["git", *identity, *arguments], cwd=folder, text=True).strip()


def commit(folder, counts, last_line=""):
    functions = [FUNCTION.format(number=n, count=round(count)) for n, count in enumerate(counts)]
    calls = "".join(f"    step_{number}()\n" for number in range(FUNCTIONS))
    (folder / "work.py").write_text(f"{''.join(functions)}\ndef run():\n{calls}{last_line}\n")
    git(folder, "add", "--all")
    git(folder, "commit", "--quiet", "--allow-empty", "--message", "Change something")
    return git(folder, "rev-parse", "HEAD")


def start(folder, rng):
    (folder / "tests").mkdir()
    (folder / "tests/test_speed.py").write_text(SUITE)
    git(folder, "init", "--quiet")
    counts = [rng.uniform(200, 2000) for _ in range(FUNCTIONS)]
    return counts, commit(folder, counts)


def lensbench(folder, *arguments):
    command = [sys.executable, "-m", "lensbench", *arguments, "--pytest", "tests", "--json"]
    return json.loads(subprocess.run(command, cwd=folder, capture_output=True).stdout)


def cause_trial(folder, seed):
    """One function is made slower, by 15% of the whole."""
    rng = random.Random(seed)
    counts, base = start(folder, rng)
    slower = rng.randrange(FUNCTIONS)
    counts[slower] += 0.15 * sum(counts)
    commit(folder, counts)
    (case,) = lensbench(folder, "check", "--base", base, "--always-time")["cases"]
    named = [cause["function"] for cause in (case["explanation"] or {}).get("causes", [])]
    return named[:1] == [f"step_{slower}"], f"{case['verdict']}, step_{slower}, named {named}"


def history_trial(folder, seed):
    """Seed 0 has no step. Others have one or two of 15%. One commit cannot be imported."""
    rng = random.Random(seed)
    counts, first = start(folder, rng)
    broken, *steps = rng.sample(range(1, COMMITS), 1 if seed == 0 else 3 - seed % 2)
    planted = []
    for number in range(1, COMMITS + 1):
        if number in steps:
            counts = [1.15 * count for count in counts]
        made = commit(folder, counts, "def (" if number == broken else f"# {number}")
        if number in steps:
            planted.append(made)
    history = lensbench(folder, "history", f"{first}..HEAD")
    found = [step["candidates"] for step in history["steps"]]
    is_right = len(found) == len(planted) and all(map(list.__contains__, found, planted))
    return is_right, f"{len(planted)} step(s), {len(history['comparisons'])} comparisons"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["causes", "histories"])
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    trial = cause_trial if given.kind == "causes" else history_trial
    for seed in range(given.kind == "causes", given.seeds + 1):
        with tempfile.TemporaryDirectory() as folder:
            is_right, detail = trial(Path(folder), seed)
        print(f"seed {seed}: {'right' if is_right else 'WRONG'} ({detail})", flush=True)


if __name__ == "__main__":
    main()
