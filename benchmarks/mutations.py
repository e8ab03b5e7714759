"""Plant one small fault at a time, and list those that no test notices.

Usage: python benchmarks/mutations.py rule|masses|mapping [--most 40] [--seed 0]

A fault swaps one operator, or drops one `not`. They are planted in a copy of the harness.
"""

import argparse
import ast
import os
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MAPPING = "tests/harness/maps/mapping"
# The modules, and the tests that should notice.
TARGETS = {
    "rule": (["_gate/decision.py"], ["tests/harness/gate/test_rule.py"]),
    "masses": (
        [f"_maps/mapping/{name}.py" for name in ("profiles", "halos", "masses", "sky")],
        [f"{MAPPING}/test_{name}.py" for name in ("halos", "sheet", "mass")],
    ),
    "mapping": (
        [
            f"_maps/mapping/{name}.py"
            for name in ("inversion", "grid", "catalogue_grid", "gaps", "noise", "peaks")
        ],
        [MAPPING],
    ),
}
SWAPS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.Lt: ast.Gt,
    ast.Gt: ast.Lt,
    ast.LtE: ast.GtE,
    ast.GtE: ast.LtE,
    ast.Eq: ast.NotEq,
    ast.And: ast.Or,
    ast.Or: ast.And,
}


def _mutate(node):
    """Change the node in place, if it can be changed, and say whether it was."""
    if isinstance(node, ast.Compare) and type(node.ops[0]) in SWAPS:
        node.ops[0] = SWAPS[type(node.ops[0])]()
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        node.operand = ast.UnaryOp(ast.Not(), node.operand)
    elif type(getattr(node, "op", None)) in SWAPS:
        node.op = SWAPS[type(node.op)]()
    else:
        return False
    return True


def mutants(module):
    """Yield a description of each fault, and the module's source with it."""
    source = (ROOT / "harness/lensbench" / module).read_text()
    for number in range(len(list(ast.walk(ast.parse(source))))):
        tree = ast.parse(source)
        node = list(ast.walk(tree))[number]
        if _mutate(node):
            yield f"{module}:{node.lineno}: {ast.unparse(node)}", ast.unparse(tree)


def passes(tests, folder):
    # A test that noticed one fault may well notice the next, so those go first.
    order = ["--failed-first", "-o", f"cache_dir={folder}/cache", "-p", "no:randomly"]
    command = [sys.executable, "-B", "-m", "pytest", "-qx", *order, *tests]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    try:
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, timeout=900)
    except subprocess.TimeoutExpired:
        return False
    return done.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--most", type=int, default=40, help="faults, drawn at random")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    modules, tests = TARGETS[given.target]
    faults = [(module, *mutant) for module in modules for mutant in mutants(module)]
    chosen = random.Random(given.seed).sample(faults, min(given.most, len(faults)))

    noticed = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "lensbench"
        shutil.copytree(ROOT / "harness/lensbench", copy)
        if not passes(tests, folder):
            raise SystemExit("The tests fail without any fault.")
        for module, description, source in chosen:
            original = (copy / module).read_text()
            (copy / module).write_text(source)
            is_missed = passes(tests, folder)
            noticed += not is_missed
            print("MISSED " if is_missed else "noticed", description, flush=True)
            (copy / module).write_text(original)
    print(f"The tests noticed {noticed} of {len(chosen)} faults, drawn from {len(faults)}.")


if __name__ == "__main__":
    main()
