"""The timing figure, judged by what is drawn where."""

import itertools
import json
import random
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from fakes import made_run
from lensbench import plot, read_run, write_run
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
    assert (list(good.get_xdata()), good.get_linestyle()) == ([41, 122], "-")
    assert (list(bad.get_xdata()), bad.get_linestyle()) == ([40, 121], "--")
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


@pytest.mark.parametrize("seed", range(12))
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
    assert (len(curves(left)), len(curves(right))) == (0, 3)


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
    ],
)
def test_bad_usage(cli, options, message):
    write_run(RUN, "run")
    result = cli("plot", "run", *options)
    assert result.status == 2
    assert message in result.err
