"""Plant one small fault at a time, and list those that no test notices.

Usage: python benchmarks/mutations.py rule|masses|mapping|fairness [--most 40] [--seed 0]

A fault swaps one operator, or drops one `not`. For `fairness`, it removes one precaution against a
biased timing. They are planted in a copy of the harness.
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
# Each precaution's name, its module, its code, and the code without it.
PRECAUTIONS = [
    ("no ABBA order", "_gate/pairs.py", "roles.reverse()", "pass"),
    ("the same side always first", "_gate/sides/roles.py", "Role(index % 2)", "Role(0)"),
    ("no warm-up call in the gate", "_gate/pairs.py", "warm=call < WARM_BELOW", "warm=False"),
    ("no warm-up call in a suite", "_gate/plugin/targets.py", "if warm and", "if False and"),
    ("no warm-up call in a sweep", "_benchmark/cases/solver_worker.py", "< WARM_BELOW", "< 0"),
    ("a fixed hash seed", "_gate/suite.py", "str((pair or 0) + 1)", '"1"'),
    ("no allocator settings", "_timing/child.py", "return _ALLOCATOR | ", "return "),
    ("no ballast", "_benchmark/cases/solver_worker.py", "self._chance.randrange(1024, 65536)", "0"),
]
TARGETS["fairness"] = ([], ["tests/harness/test_fairness.py"])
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


def without_precautions():
    """Yield each module, the precaution that it lacks, and its source without that."""
    for name, module, code, without in PRECAUTIONS:
        source = (ROOT / "harness/lensbench" / module).read_text()
        if code not in source:
            raise SystemExit(f"{module} no longer has {code!r}. Bring PRECAUTIONS up to date.")
        yield module, name, source.replace(code, without)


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
    if given.target == "fairness":
        faults = list(without_precautions())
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
