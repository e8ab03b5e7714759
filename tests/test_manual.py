"""The manual's examples, run as they are printed."""

import doctest
import inspect
import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import lensbench
import lensmass
from fakes import use_local_workers

ROOT = Path(__file__).parents[1]
REFERENCE = runpy.run_path(str(ROOT / "docs/make_reference.py"))
PUBLIC = {name: getattr(package, name) for package, name in REFERENCE["public_names"]()}


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
def test_the_tutorial(cli, monkeypatch, capsys):
    use_local_workers(monkeypatch, seconds_per_pixel=1e-7)
    names = {"__name__": "__main__"}

    exec("\n".join(python_blocks("docs/tutorial.md")), names)

    assert "Use N = " in capsys.readouterr().out
    assert lensbench.fit_orders(names["run"])["mirrored"].exponent == pytest.approx(2, abs=0.01)
    assert 190 <= names["advice"].recommended <= 223  # the last N whose 1e-7 N^2 is within 5 ms
    assert "mirrored" in Path("my-run.svg").read_text()
    assert "CG, N = 128" in Path("my-work.svg").read_text()
    assert cli("report", "my-run").status == 0
    errors = {n: case.exact_error for n, case in names["waves"].timed("mirrored").items()}
    assert errors[64] / errors[128] == pytest.approx(4, rel=0.05)  # it is of second order


@pytest.mark.slow
def test_the_readme_compares_two_functions(cli):
    (example,) = [block for block in python_blocks("README.md") if "Problem(" in block]

    exec(example.replace("problem=", "rounds=1, problem="), {"__name__": "__main__"})

    assert len(example.splitlines()) <= 10
    assert Path("sorts.png").exists()


def test_the_library_s_page():
    names = {}
    exec("\n".join(python_blocks("docs/library.md")), names)
    truth = names["y"] * np.sin(names["x"])
    np.testing.assert_allclose(names["K"], truth - truth.mean(), atol=1e-8)


def test_the_reference_page_is_up_to_date():
    assert REFERENCE["PAGE"].read_text("utf-8") == REFERENCE["page"](), "run: nox -s reference"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_every_parameter(name):
    thing = PUBLIC[name]
    described = set(re.findall(r"\w+", inspect.getdoc(thing).partition("Examples\n---")[0]))
    assert ">>>" in thing.__doc__
    if inspect.isfunction(thing):
        assert set(inspect.signature(thing).parameters) <= described


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    from lensbench._maps.simulation import observation, simulation

    folder = tmp_path_factory.mktemp("cluster")
    simulation.save(simulation.simulate(observation.Setup()), folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_s_example(name, request, cli):
    text = inspect.getdoc(PUBLIC[name])
    if "cluster/" in text:
        shutil.copytree(request.getfixturevalue("cluster"), "cluster")
    if "results/reference" in text:
        shutil.copytree(ROOT / "results/reference", "results/reference")
    if name == "check":
        project = request.getfixturevalue("suite")
        Path("tests/benchmarks").mkdir()
        Path("tests/test_speed.py").rename("tests/benchmarks/test_speed.py")
        project.commit()
    names = {"np": np, "lensmass": lensmass, "lensbench": lensbench}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


@pytest.mark.slow
def test_a_solver_added_by_the_recipe_is_checked_by_the_gate(cli):
    """The gate's own library lacks it, and it takes no mask."""
    solver, line = python_blocks("CONTRIBUTING.md")
    for side in ("old", "new"):
        library = Path(side, "solvers/lensmass")
        shutil.copytree(Path(lensmass.__file__).parent, library)
        (library / "_methods/cosines.py").write_text(solver)
        registry = library / "_methods/registry.py"
        registry.write_text(
            registry.read_text().replace("_METHODS = {\n", f"_METHODS = {{\n{line}")
        )
    source = Path("new/solvers/lensmass/_methods/cosines.py")
    source.write_text(solver.replace("out[:] = ", "out[:] = 1.001 * "))
    # The grid's own error falls as N^-4. It is 6.6e-6 at N = 128, and 4e-7 here.
    options = "--only", "cosines*", "--sizes", 256, "--json"
    result = cli("check", "--base", "old", "--head", "new", *options)
    (case,) = json.loads(result.out)["cases"]
    # Head's small error fails the strict rule of the order that was declared, and base passes it.
    assert case["case"] == "cosines N=256"
    assert case["verdict"] == "wrong"
    assert case["at_fault"] == "head"
    assert case["base"]["rms_error"] < 1e-6
