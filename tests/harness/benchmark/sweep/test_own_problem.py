"""Sweeps of a user's own problem. Methods run here on the fake clock, and problems in a process."""

import json
import pickle
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fakes
import lensbench
import own
from fakes import LocalWorker, made_run
from lensbench import Settings, read_run, write_run
from lensbench._benchmark.analysis import summary
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.tasks import FunctionTask
from lensbench._benchmark.sweep.resuming import extend
from lensbench._benchmark.sweep.rounds import new_run, rounds

SCALED = """
import lensbench
def scaled(n):
    return lensbench.Problem([float(open("scale.txt").read())] * n)
"""


@pytest.fixture(autouse=True)
def local_workers(cli, monkeypatch):
    fakes.use_local_workers(monkeypatch, seconds_per_pixel=0)


def swept(problem, methods, sizes, **options):
    settings = Settings(methods, sizes, problem=problem, **{"rounds": 1, "passes": 2} | options)
    return list(rounds(new_run(settings)))[-1]


def test_each_call_gets_unsorted_input_and_a_wrong_answer_fails_alone():
    methods = ["own:sort_in_place", "own:lazy_sort", "own:backwards", "own:nothing"]
    in_place, lazy, wrong, nothing = swept("own:shuffled", methods, [20000]).measurements
    assert in_place.samples == pytest.approx([0.02] * 2)
    assert lazy.samples == pytest.approx([0.02] * 2)
    assert [in_place.check, lazy.check, nothing.check] == ["truth", "truth", "unchecked"]
    assert in_place.exact_error == 0
    assert wrong.status == "failed"
    assert nothing.status == "ok"


def test_the_problem_is_made_once_for_each_size(monkeypatch):
    monkeypatch.setenv("PROBLEM_CALLS", "calls.txt")
    swept("own:shuffled", [sorted, own.sort_in_place], [30, 40], rounds=3, passes=4)
    assert Path("calls.txt").read_text().split() == ["20", "30", "40"]  # the first is a warm-up


def test_methods_share_random_inputs_and_neither_is_blamed_if_they_disagree(cli, blank_figures):
    assert {case.check for case in swept(own.unseeded, [sum, np.sum], [50]).measurements} == {
        "agreed"
    }
    options = "--problem", "own:unseeded", "--sizes", 50, "--rounds", 1
    result = cli("sweep", *options, "--methods", "own:total,own:total@gain=2", "--out", "r")
    cases = read_run("r").measurements
    assert [(case.status, case.check) for case in cases] == [("ok", "disagreed")] * 2
    assert "own:total and own:total@gain=2 disagree by 0.5" in result.err
    assert result.status == 1
    assert cli("compare", "r", "r").status == 1


def test_a_method_that_is_added_later_is_compared_with_an_old_one():
    run = swept("own:unseeded", ["own:total"], [50])
    assert "no other answer to be compared with, so it is unchecked" in summary.cautions(run)[0]
    run = extend(run, replace(run.settings, methods=["own:total@gain=2"]))
    assert [case.check for case in run.measurements] == ["disagreed"] * 2


def test_max_error_bounds_the_problems_own_error():
    coarse, fine = swept("own:parabola", "numpy:trapezoid", [11, 101], max_error=1e-4).measurements
    assert "its error is 0.0017, where 0.0001 is allowed" in coarse.reason
    assert fine.exact_error == pytest.approx(1 / 60000)


def test_a_factory_gets_the_shape_and_the_runs_threads():
    def problem(n):
        return lensbench.Problem(np.ones((n, 3)), truth=((n, 3), 1))

    (case,) = swept(problem, own.planned, [5]).measurements
    assert case.check == "truth"
    assert case.setup_seconds == pytest.approx(7)


def test_sizes_run_from_one_to_a_billion_within_the_budgets():
    run = swept("own:number", "own:logarithmic", [1, 10**9])
    assert [case.status for case in run.measurements] == ["ok", "ok"]
    assert run.measurements[1].loops == round(0.01 / (1e-5 * np.log(10**9)))
    (huge,) = swept("own:unseeded", "numpy:sum", [10**9], memory_bytes=3e7).measurements
    assert huge.status == "skipped"
    assert "its inputs take about 8" in huge.reason


def test_a_size_that_the_problem_declines_or_fails_at_leaves_the_rest():
    run = swept("own:only_even", "own:logarithmic", [9, 10, 50, 60])
    assert [case.status for case in run.measurements] == ["skipped", "ok", "failed", "ok"]
    assert "the problem's function stopped at n = 50: ZeroDivision" in run.measurements[2].reason


def test_a_neumann_problem_has_its_error_against_the_truth():
    run = swept("own:ring", ["multigrid", "multigrid@order=2", "dct", "fakes:solver"], [32, 64])
    second_order = run.timed("multigrid@order=2")
    assert second_order[32].exact_error / second_order[64].exact_error == pytest.approx(4, rel=0.1)
    assert run.timed("multigrid")[64].exact_error < 1e-5
    skipped = {case.reason for case in run.measurements if case.status == "skipped"}
    assert skipped == {"it takes no weights", "NotImplementedError: the factory takes no weights"}
    assert summary.cautions(run) == []


def test_a_solver_that_ignores_the_weights_is_wrong_with_no_truth():
    right, wrong = swept("own:noise", ["multigrid", own.ignores_weights], [24]).measurements
    assert right.solve_error < 1e-6
    assert "wrong answer" in wrong.reason


def test_a_truth_that_is_no_solution_is_pointed_out():
    run = swept("own:ring@sign=-1", "multigrid", [32])
    assert "far from the truth" in summary.cautions(run)[0]


def test_no_output_speaks_of_the_paper_and_no_reader_imports_the_problem(cli):
    shutil.copy(own.__file__, "mine.py")
    options = "--methods", "multigrid", "--sizes", "16,32,64,128", "--rounds", 1
    result = cli("sweep", "--problem", "mine:ring", *options, "--out", "r")
    Path("mine.py").write_text("open('imported', 'w')")
    said = result.out + result.err
    for command in ("report r", "plot r --y error --out e.svg", "compare r r", "export r"):
        result = cli(*command.split())
        assert result.status == 0
        said += result.out + result.err
    said += re.sub(r"base64,[^\"]*", "", Path("r/report.html").read_text())
    said += " ".join(re.findall("<!--(.*?)-->", Path("e.svg").read_text()))
    assert re.findall(r"\b(K|good|paper|Lombardi)\b", said) == []
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    ("file", "text", "words"),
    [("mine.py", f"{SCALED}# edited", "code of the problem"), ("scale.txt", "2", "other inputs")],
)
def test_resume_refuses_a_problem_that_has_changed(cli, blank_figures, file, text, words):
    Path("mine.py").write_text(SCALED)
    Path("scale.txt").write_text("1")
    write_run(swept("mine:scaled", "builtins:sum", [8]), "r")
    assert cli("sweep", "--resume", "--out", "r").status == 0
    Path(file).write_text(text)
    result = cli("sweep", "--resume", "--out", "r")
    assert result.status == 2
    assert words in result.err


def test_a_random_problem_can_be_resumed_and_compare_says_that_its_inputs_differ(cli):
    first = next(rounds(new_run(Settings("numpy:sum", [8], rounds=2, problem="own:unseeded"))))
    (resumed,) = rounds(first)
    assert resumed.complete
    write_run(resumed, "a")
    write_run(swept("own:unseeded", "numpy:sum", [8]), "b")
    result = cli("compare", "a", "b")
    assert "other inputs at n = 8" in " ".join((result.out + result.err).split())
    write_run(swept("own:number", "numpy:sum", [8]), "c")
    assert "different problems" in cli("compare", "a", "c").err


def test_a_problem_from_a_session_is_saved_by_name(cli):
    run = swept(lambda n: lensbench.Problem(n), "builtins:abs", [8])
    write_run(run, "r")
    assert read_run("r") == run
    assert "Python session" in cli("sweep", "--extend", "--sizes", 9, "--out", "r").err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--problem images --methods builtins:abs", "Write module:function"),
        ("--problem own:absent --methods builtins:abs", "own has no 'absent'"),
        ("--problem builtins:abs --methods builtins:abs", "It returned int"),
        ("--problem own:pair --methods builtins:abs", "TypeError"),
        ("--problem own:number", "Name the functions to time"),
        ("--problem own:number --methods builtins:divmod", "with the 1 argument of"),
        ("--problem own:number --methods own:total@gian=2", "Choose from gain"),
        ("--problem own:ring --mask disc", "its own mask"),
        ("--problem own:number --methods builtins:abs --sizes 1-1e9", "the limit is 2000"),
        ("--problem own:number --methods builtins:abs --sizes 2e9", "from 1 to 1000000000"),
    ],
)
def test_bad_usage(cli, options, words):
    result = cli("sweep", "--sizes", 8, *options.split())
    assert result.status == 2
    assert words in result.err


def test_a_function_that_is_no_solver_is_pointed_to_problem(cli, blank_figures):
    result = cli("sweep", "--methods", "numpy.fft:fft2", "--sizes", 8, "--rounds", 1)
    assert "give its own inputs with --problem" in result.err


def test_a_mask_file_is_resampled_and_kept_in_the_run(cli, blank_figures):
    np.save("mask.npy", np.tri(30, 60, 20, dtype=bool))
    cli("sweep", "--methods", "multigrid,scipy", "--mask", "mask.npy", "--sizes", 32, "--out", "r")
    np.save("mask.npy", np.tri(30, 60, 10, dtype=bool))
    assert "other settings" in cli("sweep", "--resume", "--field", "mask.npy", "--out", "r").err
    Path("mask.npy").unlink()
    assert cli("sweep", "--extend", "--sizes", 40, "--out", "r").status == 0
    run = read_run("r")
    assert list(run.timed("multigrid")) == [32, 40]
    assert run.measurements[-1].reason == "it takes no mask"
    assert replace(run.settings, field="square").mask is None


class Tensor(fakes.Later):
    def values(self):
        """A method, as in torch."""


def tensor(shape, spacing):
    solve = fakes.solver(shape, spacing)
    return lambda u1, u2: Tensor(lambda: solve(u1, u2))


def test_a_tensor_is_an_answer():
    (case,) = swept(None, {"tensor": tensor}, [16]).measurements
    assert case.seconds == pytest.approx(256e-6)


def test_one_thread_is_passed_to_any_factory_that_can_take_it():
    def named(shape, spacing, threads=4):
        return fakes.solver(shape, spacing, power=threads)

    def unnamed(shape, spacing, **options):
        return fakes.solver(shape, spacing, power=options.get("threads", 4))

    def forwarding(shape, mask, **options):
        return fakes.solver(shape, power=1, **options)

    run = swept(None, [named, unnamed, forwarding], [16])
    assert [case.seconds for case in run.measurements] == pytest.approx([16e-6] * 3)


def test_threads_beyond_the_runs_are_reported():
    run = made_run({"m": lambda n: 1.0}, cpu_seconds=2.0)
    assert "used more threads than the run's 1" in summary.cautions(run)[0]


def test_two_functions_of_installed_packages_and_one_that_starts_processes(python):
    code = """
        import subprocess, lensbench, warnings
        def with_a_child(values):
            subprocess.run(["true"])
            return values[0]
        methods = ["numpy:sum", "scipy.linalg:norm", with_a_child]
        problem = lambda n: lensbench.Problem([2.0])
        settings = lensbench.Settings(methods, [1], 1, 1, problem=problem)
        with warnings.catch_warnings(record=True) as caught:
            run = lensbench.sweep(settings)
        print([(case.check, case.peak_bytes is None) for case in run.measurements])
        print(*(warning.message for warning in caught))
    """
    cases, warned = python(code).splitlines()
    assert cases == str([("agreed", False), ("agreed", False), ("agreed", True)])
    assert "with_a_child is not reported, since it starts processes" in warned


def test_calls_share_a_large_input_only_if_they_leave_it_unchanged():
    seen = {"reads": [], "pops": []}
    pickled = pickle.dumps((list(range(200000)),))
    worker = LocalWorker().bench
    for name, function in (("reads", len), ("pops", list.pop)):
        method = Method(name)

        def noted(values, name=name, function=function):
            seen[name].append(values)
            return function(values)

        worker._factories[method] = lambda shape, noted=noted, **_: noted
        worker.prepare(name, FunctionTask(method, pickled, None, 1))
        seen[name].clear()
        worker.sample(name, 4, warm=False)
    assert len({id(values) for values in seen["reads"]}) == 1
    assert [len(values) for values in seen["pops"]] == [199999] * 4


NAMES = ["a_b & 50% #1 $x^2~{y}\\", "[κ] é 日 <-->"]


def test_a_latex_table_has_its_names_escaped(cli):
    write_run(made_run(dict.fromkeys(NAMES, lambda n: 1e-9 * n**2), [32]), "r")
    cli("export", "r", "--out", "table.tex")
    table = Path("table.tex").read_text()
    assert table.isascii()
    assert r"a\_b \& 50\% \#1 \$x\textasciicircum{}2\textasciitilde{}\{y\}\textbackslash{}" in table
    assert r"32 & good & 1.02 $\mu$s & 1.02 $\mu$s \\" in table
    assert json.loads(cli("export", "r").out)[0]["unit"] == "ms"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="install pdflatex and booktabs")
@pytest.mark.parametrize("main", ["table.tex", "article.tex"])
def test_a_latex_table_compiles_alone_and_in_a_document(cli, main):
    write_run(made_run(dict.fromkeys(NAMES, float)), "r")
    cli("export", "r", "--out", "table.tex")
    preamble = r"\documentclass{article}\usepackage{booktabs}"
    Path("article.tex").write_text(preamble + r"\begin{document}\input{table}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", main], stdin=subprocess.DEVNULL, check=True)
    assert Path(main).with_suffix(".pdf").exists()
