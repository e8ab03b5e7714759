"""The answer to the paper, from times that follow known laws."""

import base64
import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from fakes import made_run, use_local_workers
from lensbench import Settings, fit_orders, sweep, write_run
from lensbench._benchmark.analysis import summary
from lensbench._benchmark.analysis.claims import order_claims, speed_up_claim
from lensbench._benchmark.analysis.paper_figures import figure1, speed_up_figure
from lensbench._benchmark.analysis.report import report
from lensbench._benchmark.analysis.speed_up import crossings
from lensbench._benchmark.sweep.presets import paper_settings
from lensbench._benchmark.sweep.sizes import size_class
from lensbench._output.tables import typeset

QUICK = paper_settings(quick=True)
LAWS = {
    "kernel": lambda n: 1e-9 * n**4 * (1.6 if n > 35 else 1),
    "sor-plain": lambda n: 3e-8 * n**3,
    "dct-paper": lambda n: 1e-7 * n**2 * (1 if size_class(n) == "good" else 4),
}  # so the speed-up at a good size is 0.3 N


def quiet_run(laws=LAWS, sizes=QUICK.sizes):
    run = made_run(laws, sizes, state="quiet")
    return replace(run, settings=QUICK) if sizes == QUICK.sizes else run


@pytest.mark.slow
def test_the_answer_fits_one_screen_and_the_files_have_the_rest(cli):
    run = quiet_run()
    fit_in_memory = [case for case in run.measurements if case.method != "kernel" or case.n <= 106]
    write_run(replace(run, measurements=tuple(fit_in_memory)), Path("run"))

    result = cli("paper", "--from", "run", "--out", "out")

    lines = (result.out + result.err).splitlines()
    screen = " ".join(lines)
    assert result.status == 0
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    assert "lap K = div u" in lines[0]
    assert sum(line.endswith(" holds") for line in lines) == 4
    assert "N = 14, 15" not in screen
    assert "N = 31, 32 for kernel" in screen
    assert '"A better use of the FFT gains more", run `lensbench paper`.' in screen

    written = {path.name for path in Path("out").iterdir()}
    figures = ("figure1", "speedup", "timing", "error", "reconstruction")
    assert written >= {f"{name}.{kind}" for name in figures for kind in ("png", "pdf")}
    claims = {
        row["claim"]: row for row in json.loads(Path("out/claims.json").read_text())["claims"]
    }
    assert len(claims) == 18
    speed_up = claims["Direct is faster than over-relaxation"]
    assert (speed_up["value"], speed_up["n"]) == (pytest.approx(0.3 * 563), 563)
    assert speed_up["low"] < speed_up["value"] < speed_up["high"]
    of_figure_2 = ("Direct minus over-relaxation, at the edge", "The same, in the inner field")
    assert [claims[name]["n"] for name in of_figure_2] == [128, 128]
    assert not claims["The same, at N = 400"]["in_paper"]
    for table in ("claims.md", "claims.tex"):
        assert "Sines are not a complete set" in Path("out", table).read_text()
        assert "The same, at N = 400" not in Path("out", table).read_text()
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "out/claims.tex"], check=True, input=b"")


def test_the_curve_says_where_the_claimed_range_is_reached():
    least, most = crossings(quiet_run())
    assert (least.n, most.n) == pytest.approx((100 / 0.3, 1000 / 0.3))
    assert least.low < least.n < least.high
    assert str(most) == "1000x would need N = 3300 (an extrapolation)"
    assert not least.is_extrapolated


@pytest.mark.parametrize(
    ("largest", "expected"), [(438, "too few sizes to tell"), (662, "does not hold")]
)
def test_only_a_long_run_refutes_a_speed_up_that_is_still_rising(largest, expected):
    laws = LAWS | {"sor-plain": lambda n: 1e-8 * n**3}
    assert speed_up_claim(quiet_run(laws, (122, 221, 313, largest))).verdict == expected


@pytest.mark.parametrize(
    ("power", "expected"), [(3.0, "holds"), (3.45, "too few sizes to tell"), (3.8, "does not hold")]
)
def test_an_order_holds_only_if_its_whole_interval_does(power, expected):
    assert order_claims(quiet_run({"sor-plain": lambda n: n**power}))[1].verdict == expected


@pytest.mark.parametrize(
    ("rates", "first"),
    [
        ({31: 34.5, 32: 30.6, 40: 21.7, 41: 22, 63: 21.1, 64: 21, 87: 21, 88: 19.7}, 40),
        ({31: 35.2, 32: 32.4, 40: 27.7, 41: 26.4, 51: 23.7, 63: 22.9, 76: 22.4, 88: 22}, 41),
        (
            {
                31: 34.6,
                32: 34.9,
                40: 27.9,
                41: 27.7,
                51: 24.5,
                63: 24.4,
                64: 22.3,
                87: 23.6,
                88: 23.6,
                106: 24.6,
            },
            41,
        ),
        (dict.fromkeys((31, 32, 40, 41, 63, 64, 87, 88), 21), 31),
    ],
    ids=["a step", "a gradual step", "one step and not two", "no step"],
)
def test_an_order_is_fitted_within_one_regime(rates, first):
    """The rates are in GB/s. The first three sets were measured, with 32 MB of cache."""
    laws = {"any:method": lambda n: 16e-9 * n**4 / rates.get(n, 10)}

    order = fit_orders(quiet_run(laws, (14, *rates)))["any:method"]

    assert order.low < 4 < order.high
    assert order.first == first
    assert order.left_out == tuple(n for n in rates if n < first)


def test_a_gentle_bend_over_a_wide_range_is_no_step():
    """These are dct's nanoseconds per pixel. Its time cannot grow more slowly than its pixels."""
    sizes = 23, 87, 88, 106, 121, 122, 172, 174, 256, 262, 263, 337, 338, 400, 473, 474, 512
    sizes += 661, 662, 1013, 1014, 1024, 1417, 1418, 2048
    costs = 16, 7.7, 7.51, 6.48, 5.9, 5.82, 5.38, 5.39, 3.44, 4.97, 5.03, 4.85, 4.75, 3.41, 4.54
    costs += 4.46, 4.1, 5.15, 5.04, 5.05, 4.76, 4.41, 5.41, 5.51, 5.09
    laws = {"any:method": lambda n: 1e-9 * costs[sizes.index(n)] * n**2}

    order = fit_orders(quiet_run(laws, sizes))["any:method"]

    assert order.low < 2 < order.high
    assert order.left_out == ()


def test_figure_1_has_three_curves_and_good_and_bad_sizes_end_together():
    figure = figure1(quiet_run(sizes=(14, 15, 31, 32, 121, 122, 400, 438)))

    relaxation, bad, good = figure.axes[0].lines
    assert figure.get_figwidth() == 3.5
    assert list(bad.get_xdata()) == [15, 31, 121]
    assert list(good.get_xdata()) == [14, 32, 122]
    assert [line.is_dashed() for line in (relaxation, bad, good)] == [True, True, False]


def test_the_speed_up_figure_marks_its_extrapolation():
    good, bad, extrapolated = speed_up_figure(quiet_run()).axes[0].lines
    assert good.get_ydata() == pytest.approx([0.3 * n for n in good.get_xdata()])
    assert bad.get_ydata() == pytest.approx([0.075 * n for n in bad.get_xdata()])
    assert "extrapolated" in extrapolated.get_label()
    assert extrapolated.get_ydata()[-1] == pytest.approx(1000)


def test_a_report_says_what_ran_and_holds_the_numbers(blank_figures):
    run = quiet_run({"floor": float, "me:mine": float}, (32, 64))
    page = report(run)
    csv = base64.b64decode(re.search('text/csv;base64,([^"]+)', page)[1]).decode()
    assert "Not a solver" in page
    assert "<title>floor, me:mine on the square field" in page
    assert len(csv.splitlines()) == 5


def test_a_run_of_the_paper_is_repeated_by_its_own_command():
    assert summary.commands(quiet_run(), has_claims=True) == ["lensbench paper --quick"]
    assert summary.kind_of_run(quiet_run()).startswith("A quick run: 3 methods")


def test_symbols_replace_figures_and_no_names():
    text = "fft2x and 2x faster take 5 us, or 3.5x (2x) as N^4, in runs/2x"
    expected = "fft2x and 2x faster take 5 \u00b5s, or 3.5\u00d7 (2\u00d7) as N\u2074, in runs/2x"
    assert typeset(text, names=["2x faster"]) == expected


def test_a_call_far_over_the_budget_is_made_once_a_round(monkeypatch):
    use_local_workers(monkeypatch, seconds_per_pixel=1e-3)
    settings = Settings("sor-plain", [8, 32], rounds=2, budget_seconds=0.1, plain_reach=32)

    small, large = sweep(settings).measurements

    assert (large.seconds, large.sample_rounds) == (pytest.approx(1.024), (0, 1))
    assert large.solve_error < 1e-6
    assert (small.error is None, large.error is None) == (False, True)
