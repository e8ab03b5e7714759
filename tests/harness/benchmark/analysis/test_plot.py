"""The figures, judged by what is drawn where."""

import itertools
import json
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from fakes import made_run
from lensbench import plot, read_run, write_run
from lensbench._benchmark.sweep.sizes import size_class
from lensbench._timing.machine import Machine

RUN = made_run(
    {"kernel": lambda n: 1e-9 * n**4, "sor": lambda n: 1e-8 * n**3, "dct": lambda n: 1e-8 * n**2}
)
REFERENCE = Path(__file__).parents[4] / "results" / "reference"


def curves(axes):
    """By the name in the legend, less its fitted order."""
    labelled = (line for line in axes.lines if not line.get_label().startswith("_"))
    return {" ".join(line.get_label().split(": $")[0].split()): line for line in labelled}


def test_the_default_figure_has_the_papers_lines_in_a_panel_of_their_own():
    methods = ["sor-plain", "dct-paper", "sor", "dct", "scipy", "me:mine"]
    run = made_run(dict.fromkeys(methods, lambda n: 1e-8 * n**2), (40, 41, 121, 122))
    paper, tuned = plot(run).axes
    lines = curves(paper)
    good = lines["dct-paper (direct), good N"]
    bad = lines["dct-paper (direct), bad N"]
    assert list(good.get_xdata()) == [41, 122]
    assert good.get_linestyle() == "-"
    assert list(bad.get_xdata()) == [40, 121]
    assert bad.get_linestyle() == "--"
    assert list(lines["direct, as printed in 1999 (SUN Ultra 1)"].get_ydata()) == [2.942, 0.232]
    assert list(curves(tuned)) == ["sor", "dct", "scipy", "me:mine"]


def test_the_three_kinds_of_method_share_one_pair_of_axes_with_their_slopes():
    (axes,) = plot(RUN).axes
    assert len(curves(axes)) == 3
    assert {text.get_text() for text in axes.texts} == {"$N^4$", "$N^3$", r"$N^2 \log N$"}


def test_no_two_curves_look_alike():
    (axes,) = plot(made_run({f"m:f{i}": float for i in range(14)}, (8, 9))).axes
    looks = {(line.get_color(), line.get_marker(), line.get_linestyle()) for line in axes.lines}
    assert len(looks) == 14


def points_along(line):
    """Where a line puts ink, in pixels."""
    corners = line.axes.transData.transform(line.get_xydata())
    if line.get_linestyle() == "None" or len(corners) < 2:
        return corners
    return np.concatenate([np.linspace(a, b, 40) for a, b in itertools.pairwise(corners)])


@pytest.mark.filterwarnings("ignore:Not drawn")
@pytest.mark.parametrize("seed", range(16))
def test_nothing_is_drawn_over_text(seed):
    chance = random.Random(seed)
    run = read_run(REFERENCE)
    methods = chance.sample(run.methods, chance.randint(1, len(run.methods)))
    limits = chance.choice([None, (10, 100), (30, 400), (60, 2048)])
    figure = plot(run, methods, xlim=limits, size=chance.choice([None, 3.5, 5, (7, 5)]))
    figure.draw_without_rendering()

    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    labels = [text for legend in legends for text in legend.get_texts()]
    assert len({text.get_text() for text in labels}) == len(labels) >= len(methods)
    texts = [*labels, *figure.texts]
    for axes in figure.axes:
        texts += [*axes.texts, axes.title, axes.xaxis.label, axes.yaxis.label]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert not any(a.padded(-1).overlaps(b) for a, b in itertools.combinations(boxes, 2))
    for box in boxes:
        assert figure.bbox.padded(1).contains(*box.min)
        assert figure.bbox.padded(1).contains(*box.max)
    for axes in figure.axes:
        ink = np.concatenate([points_along(line) for line in axes.lines])
        visible = [point for point in ink if axes.bbox.contains(*point)]
        assert not any(box.count_contains(visible) for box in boxes)


def test_times_relative_to_a_method():
    (axes,) = plot(RUN, "sor", relative_to="dct").axes
    assert list(curves(axes)["sor"].get_ydata()) == pytest.approx([32, 64, 128, 256, 512])


def test_runs_are_overlaid_and_named_by_what_tells_them_apart():
    other = made_run({"dct": lambda n: 3e-8 * n**2}, machine=Machine("Model 2", 8, 64))
    names = list(curves(plot([RUN, other], "dct").axes[0]))
    assert ["Model 1" in names[0], "Model 2" in names[1]] == [True, True]
    (axes,) = plot({"before": RUN, "after": other}, "dct", relative_to="before").axes
    (after,) = (line for name, line in curves(axes).items() if "after" in name)
    assert list(after.get_ydata()) == pytest.approx([3] * 5)


def test_it_draws_on_the_callers_axes():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert plot(RUN, ax=right) is figure
    assert len(curves(left)) == 0
    assert len(curves(right)) == 3


def test_a_pytest_benchmark_file_is_plotted_against_its_numeric_parameter(tmp_path):
    benchmarks = [
        {
            "name": f"test_sort[{kind}-{size}]",
            "params": {"kind": kind, "size": size},
            "stats": {"median": 1e-7 * size**power},
        }
        for kind, power in (("bubble", 2), ("radix", 1))
        for size in (1000, 10, 100, 10000)
    ]
    path = tmp_path / "saved.json"
    path.write_text(json.dumps({"machine_info": {}, "benchmarks": benchmarks}))
    lines = curves(plot(path).axes[0])
    assert list(lines["test_sort[bubble]"].get_xdata()) == [10, 100, 1000, 10000]
    assert "^{2.00" in lines["test_sort[bubble]"].get_label()
    assert "^{1.00" in lines["test_sort[radix]"].get_label()


def test_the_suffix_chooses_the_format_and_fonts_are_truetype(cli):
    write_run(RUN, "run")
    for name in ("a.svg", "a.pdf", "a.PNG"):
        assert cli("plot", "run", "--title", r"50% of $x_{", "--out", name).status == 0
    assert "<svg" in Path("a.svg").read_text()
    assert Path("a.PNG").read_bytes().startswith(b"\x89PNG")
    assert b"/FontFile2" in Path("a.pdf").read_bytes()
    assert b"/Type3" not in Path("a.pdf").read_bytes()
    assert "--overwrite" in cli("plot", "run", "--out", "a.svg").err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--methods", "fft"), "Choose from: kernel, sor, dct"),
        (("--relative-to", "fft"), "Choose from: kernel, sor, dct"),
        (("--xlim", "400,10"), "the smaller first"),
        (("--xlim", "ten"), "two limits"),
        (("--ylim", "0,1"), "positive"),
        (("--size", "1000x2"), "2 to 40 inches"),
        (("--size", "big"), "--size"),
        (("--out", "a.jpg"), ".png"),
        (("run",), "given twice"),
        (("--y", "speed"), "choose from: time, error, memory, setup, iterations"),
        (("--x", "error"), "Choose n or time"),
        (("--x", "time", "--y", "time"), "choose from: error"),
        (("--y", "iterations"), "Nothing can be drawn"),
        (("--y", "error", "--ylim", "1ms,1s"), "two limits of error"),
        (("--labels", "A,B"), "one name for each of 'kernel', 'sor', 'dct'"),
    ],
)
def test_bad_usage(cli, options, message):
    write_run(RUN, "run")
    result = cli("plot", "run", *options)
    assert result.status == 2
    assert message in result.err


def drawn(run, *arguments, **options):
    """Each curve's x and y. A caller's axes need no layout, so this is quick."""
    axes = Figure(figsize=(12, 6)).add_subplot()
    plot(run, *arguments, ax=axes, **{"ylim": (1e-12, 1e12)} | options)
    return {name: line.get_xydata().T.tolist() for name, line in curves(axes).items()}


@pytest.mark.parametrize(
    ("y", "at_32"),
    [("error", 1e4 / 32**4), ("memory", 102400), ("setup", 32e-5), ("iterations", 7)],
)
def test_each_quantity_is_drawn(y, at_32):
    ((_, values),) = drawn(made_run({"m": float}, iterations=7), y=y).values()
    assert values[0] == pytest.approx(at_32)


def test_the_errors_legend_gives_the_order_of_convergence():
    assert list(drawn(RUN, "dct", y="error")) == ["dct: order 4.0 ($N$ = 256 to 512)"]


def test_a_work_precision_diagram_has_error_against_time():
    times, errors = drawn(RUN, "dct", x="time")["dct"]
    assert times[0] == pytest.approx(1e-8 * 32**2)
    assert errors[0] == pytest.approx(1e4 / 32**4)


TOLERANCES = {f"sor@tol=1e-{k}": lambda n, k=k: k * n for k in (4, 2, 6)}


def test_a_method_at_several_tolerances_is_one_curve_at_each_size():
    lines = drawn(made_run(TOLERANCES, (32, 64)), x="time")
    assert {name: times for name, (times, _) in lines.items()} == {
        "sor, tol 1e-06 to 0.01, N = 32": [64, 128, 192],
        "sor, tol 1e-06 to 0.01, N = 64": [128, 256, 384],
    }


def test_a_label_keeps_what_varies_along_each_curve():
    run = made_run(TOLERANCES | {"dct": float}, (32, 64))
    assert list(drawn(run, x="time", labels=["Relaxed", "Direct"])) == [
        "Relaxed, tol 1e-06 to 0.01, N = 32",
        "Relaxed, tol 1e-06 to 0.01, N = 64",
        "Direct, N = 32 to 64",
    ]


def test_methods_with_one_label_are_one_curve():
    run = made_run({"a loose one": float, "a tight one": np.square}, (32,))
    assert drawn(run, x="time", labels=["CG", "CG"])["CG, N = 32"][0] == [32, 1024]


def test_two_orders_at_several_sizes_stay_two_curves():
    run = made_run({"dct@order=2": float, "dct@order=4": float}, (32, 64))
    assert list(drawn(run, x="time")) == ["dct@order=2", "dct@order=4"]


@pytest.mark.parametrize(
    ("methods", "labels", "expected"),
    [
        (["dct"], "A (1, 2),B", ["A (1, 2)", "B"]),
        (["dct"], '"A, loose", B', ["A, loose", "B"]),
        (["dct", "sor"], "A,B", ["old: A", "new: A", "old: B", "new: B"]),
        (None, ["A", "B"], ["A: kernel", "A: sor", "A: dct", "B: kernel", "B: sor", "B: dct"]),
    ],
)
def test_labels_name_the_curves_the_methods_or_the_runs(methods, labels, expected):
    assert list(drawn({"old": RUN, "new": RUN}, methods, labels=labels)) == expected


def test_any_quantity_may_be_relative():
    larger = made_run({"dct": float}, (32,), peak_bytes=3 * 102400)
    lines = drawn(
        {"old": made_run({"dct": float}, (32,)), "new": larger}, y="memory", relative_to="old"
    )
    assert lines["new: dct"] == [[32], [3]]


def test_limits_take_the_quantitys_units():
    (axes,) = plot(RUN, x="time", y="memory", xlim=("1ms", "2s"), ylim="1MB,1GB").axes
    assert axes.get_xlim() == (1e-3, 2)
    assert axes.get_ylim() == (1e6, 1e9)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"status": "failed"}, {}, r"kernel at 32 \(failed"),
        ({"peak_bytes": 0}, {"y": "memory"}, r"kernel at 32 \(no memory"),
        ({"n": 33}, {"relative_to": "dct"}, r"kernel at 33 \(no time of dct"),
        ({}, {"ylim": (2, 100)}, r"dct at 32, 64, 128 and 2 more \(outside the limits"),
    ],
)
def test_what_cannot_be_drawn_is_named(change, options, words):
    first, *others = RUN.measurements
    with pytest.warns(UserWarning, match=words):
        drawn(replace(RUN, measurements=(replace(first, **change), *others)), **options)


@pytest.mark.parametrize(("x", "is_ringed"), [("n", False), ("time", True)])
def test_a_busy_point_is_ringed_where_its_time_shows(x, is_ringed):
    lines = drawn(made_run({"m": float}, state="busy"), x=x, y="error")
    assert ("* busy: no quiet samples" in lines) == is_ringed


@pytest.mark.parametrize("span", [1.2, 3, 8, 30, 300, 1e7])
def test_ticks_do_not_overprint(span):
    run = made_run({"m": lambda n: 1.1e-4 * span ** (n - 32)}, (32, 33))
    (axes,) = plot(run, x="time", size=3.5).axes
    low, high = axes.get_xlim()
    labels = [each for each in axes.get_xticklabels(which="both") if each.get_text()]
    boxes = [
        label.get_window_extent() for label in labels if low <= label.get_position()[0] <= high
    ]
    assert len(boxes) >= 2
    assert not any(a.padded(2).overlaps(b) for a, b in itertools.combinations(boxes, 2))


def saved_suite(path, rows):
    benchmarks = [{"name": name, "params": params, "stats": {"median": 1}} for name, params in rows]
    path.write_text(json.dumps({"machine_info": {}, "benchmarks": benchmarks}))
    return path


def test_benchmarks_are_named_and_matched_by_their_ids(tmp_path):
    def suite(name, address):
        rows = [
            (f"t[{kind}-{n}K]", {"make": f"UNSERIALIZABLE[<f at {address}{kind}>]", "n": 1000 * n})
            for kind, n in [("quick", 1), ("quick", 3), ("quick", 9), ("slow", 1), ("slow", 3)]
        ]
        return saved_suite(tmp_path / name, rows)

    lines = drawn([suite("old", "0xa"), suite("new", "0xb")], relative_to="old")
    assert list(lines) == ["old: t[quick]", "old: t[slow]", "new: t[quick]", "new: t[slow]"]


def test_a_benchmark_may_be_chosen_by_its_parameters(tmp_path):
    rows = [(f"t[{flag}-{n}]", {"flag": flag, "n": n}) for flag in (True, False) for n in (1, 2)]
    assert list(drawn(saved_suite(tmp_path / "a", rows), "t[flag=True]")) == ["t[True]"]


def test_a_benchmark_without_a_size_is_named(tmp_path):
    path = saved_suite(tmp_path / "a", [("t[0]", {"n": 0}), ("t[1]", {"n": 1}), ("plain", None)])
    with pytest.warns(UserWarning, match=r"t\[0\], plain"):
        drawn(path)


def test_another_quantity_leaves_the_runs_own_figures(cli, blank_figures):
    write_run(RUN, "run")
    cli("plot", "run", "--y", "error")
    assert [path.name for path in Path("run").glob("*.png")] == ["error-against-n.png"]


def test_a_ratio_to_the_papers_method_has_a_curve_for_each_class_of_size():
    def direct(n):
        return n**2 * (1 if size_class(n) == "good" else 4)

    run = made_run({"dct-paper": direct, "sor": lambda n: 8 * n**2}, (31, 32, 63, 64, 121, 122))
    lines = plot(run, "sor", relative_to="dct-paper").axes[0].lines
    assert {line.get_label(): set(line.get_ydata()) for line in lines} == {
        "sor, good N": {8},
        "sor, bad N": {2},
    }


def test_work_can_be_drawn_against_the_solvers_own_error():
    run = made_run({"sor": float}, [32], solve_error=1e-5)
    (line,) = plot(run, x="time", y="solve-error").axes[0].lines
    assert line.get_xydata().tolist() == [[32, 1e-5]]


def test_errors_of_rounding_have_no_order():
    figure = plot(made_run({"exact": float}, exact_error=2e-15), y="error")
    assert [line.get_label() for line in figure.axes[0].lines] == ["exact"]
