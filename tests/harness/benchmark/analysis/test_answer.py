"""What a run says, from times that follow known laws on a machine whose state is known."""

from dataclasses import replace

import numpy as np
import pytest

import lensmass
from fakes import made_run
from lensbench import fit_orders, plot
from lensbench._benchmark.analysis import claims, speed_up, summary
from lensbench._benchmark.analysis.claims import Claim, claim_table
from lensbench._benchmark.analysis.findings import findings
from lensbench._benchmark.analysis.report import report
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.sweep.sizes import size_class
from lensbench._output.tables import show

SIZES = (32, 41, 63, 64, 121, 122, 256, 263, 338, 400, 473)
LAWS = {
    "kernel": lambda n: 1e-9 * n**4,
    "sor-plain": lambda n: 1e-8 * n**3,
    "dct-paper": lambda n: 2e-8 * n**2 * (1 if size_class(n) == "good" else 4),
}


def probed(laws=LAWS, sizes=SIZES, is_busy=lambda method, n: False, **options):
    """A run with probes, in which a busy machine makes a call 1.6 times as long."""

    def slowed(method):
        return lambda n: laws[method](n) * (1.6 if is_busy(method, n) else 1)

    run = made_run({method: slowed(method) for method in laws}, sizes, **options)
    measurements = []
    for measurement in run.measurements:
        state = "busy" if is_busy(measurement.method, measurement.n) else "quiet"
        interval = {"low_seconds": measurement.time / 1.08, "high_seconds": measurement.time * 1.08}
        measurements.append(
            replace(measurement, state=state, sample_states=(state,) * 5, **interval)
        )
    return replace(run, measurements=tuple(measurements), quiet_probe_seconds=9e-5)


def said(run):
    return " ".join(findings(run))


@pytest.mark.parametrize(
    "words",
    [
        "the paper's three orders hold",
        "is 237x (",  # 473 / 2
        "100x is reached at N = 200 (",
        "100 to 1000 times: holds",
        "N = 400, the factor is 50x (",
        "dct-paper takes 4x as long as at a good N",
        "256 (263 is 3.79x as fast), 400 (473 is 2.86x as fast).",
    ],
)
def test_the_answer_follows_the_laws(words):
    assert words in said(probed())


def test_one_size_of_a_users_solver_says_nothing_of_the_paper():
    run = made_run({"me:mine": lambda n: 0.002, "dct": lambda n: 0.001}, (64,))
    assert findings(run) == ["At N = 64, dct takes 1 ms a call; me:mine takes 2x as long."]


def test_a_users_order_is_given_beside_the_papers():
    assert "for me:mine" in said(probed(LAWS | {"me:mine": lambda n: 1e-8 * n**2.5}))


@pytest.mark.parametrize("settings", [{"field": "disc"}, {"threads": 2}])
def test_no_verdict_comes_from_conditions_that_the_paper_did_not_have(settings):
    run = probed()
    assert "hold" not in said(replace(run, settings=replace(run.settings, **settings)))


def test_an_unfinished_run_says_so_first():
    assert "unfinished" in findings(replace(probed(), rounds_done=1))[0]


@pytest.mark.parametrize("busy", [{"dct-paper"}, {"sor-plain"}, {"dct-paper", "sor-plain"}])
def test_a_busy_time_decides_no_speed_up(busy):
    claim = claims.speed_up_claim(probed(is_busy=lambda method, n: method in busy))
    assert claim.verdict == "too busy to tell"
    assert "x* at N = 473" in claim.measured


@pytest.mark.parametrize(
    ("speed_up", "expected"), [(102, "too noisy to tell"), (200, "holds"), (50, "does not hold")]
)
def test_a_verdict_needs_the_whole_interval(speed_up, expected):
    laws = {"sor-plain": lambda n: speed_up, "dct-paper": lambda n: 1.0}
    assert claims.speed_up_claim(probed(laws, (338,), jitter=0.05)).verdict == expected


def test_equal_accuracy_is_the_share_of_the_sweeps_that_reach_the_error():
    problem = make_problem((41, 41))
    early = lensmass.plan("sor-plain", (41, 41), spacing=problem.spacing, tol=1e-2)
    solution = early.solve(*problem.clean)
    error = float(abs(solution.values - problem.truth).max())
    rms = float((solution.values - problem.truth).std())
    laws = {"sor-plain": lambda n: 60.0, "dct-paper": lambda n: 1.0}
    run = probed(laws, (41,), iterations=3 * solution.iterations, error=error, rms_error=rms / 4)
    stop = speed_up.speed_up_at_equal_accuracy(run, 41)
    assert stop.ratio.value == pytest.approx(20)
    assert "leaves over-relaxation 4x the rms error" in str(stop)


def test_an_accuracy_that_relaxation_cannot_reach_gives_no_figure():
    run = probed(sizes=(14,), iterations=100, error=1e-9, rms_error=1e-9)
    assert speed_up.speed_up_at_equal_accuracy(run, 14) is None


def test_an_order_is_not_fitted_through_quiet_and_busy_times():
    order = fit_orders(probed(is_busy=lambda method, n: n > 300))["sor-plain"]
    assert order.exponent == pytest.approx(3)
    assert order.last == 263


def test_an_order_of_busy_times_is_marked():
    assert repr(fit_orders(probed(is_busy=lambda method, n: True))["kernel"]).startswith("4.00*")


def test_no_order_is_given_where_overhead_sets_it():
    run = made_run({"m": lambda n: 3e-5 + 5e-9 * n**2}, (32, 48, 64, 100, 128))
    assert not fit_orders(run)["m"].is_clear


def test_the_interval_covers_the_power_whatever_sizes_are_chosen():
    """Overhead bends one end of the curve, and a cache that overflows adds a step of 20%."""
    chance = np.random.default_rng(0)
    laws = {"m": lambda n: (1e-4 + 3e-8 * n**3) * (1.2 if n > 150 else 1)}
    orders = []
    for seed in range(100):
        sizes = np.unique(np.exp(chance.uniform(np.log(10), np.log(500), 14)).astype(int))
        orders.append(fit_orders(made_run(laws, sizes.tolist(), jitter=0.02, seed=seed))["m"])
    assert sum(order.low < 3 < order.high for order in orders) >= 92


def test_busy_times_are_marked_in_the_tables_and_the_cautions():
    run = probed(sizes=(32, 64), is_busy=lambda method, n: (method, n) == ("kernel", 64))
    times = [cell for row in summary.time_table(run).rows for cell in row]
    assert [cell for cell in times if "*" in cell] == ["26.8 ms*"]
    assert ["*" in row[-1] for row in summary.ratio_table(run).rows] == [False, True]
    assert "1 of the 6 times" in summary.cautions(run)[0]
    assert "--resume" in summary.cautions(run)[0]


def test_a_wait_that_could_not_be_left_out_is_named():
    (caution,) = summary.cautions(made_run({"me:pool": float}, waiting_is_known=False))
    assert "threads of me:pool" in caution


def test_every_point_is_drawn_and_the_busy_ones_are_ringed():
    figure = plot(probed(is_busy=lambda method, n: n == 400), "dct-paper")
    lines = {line.get_label(): list(line.get_xdata()) for line in figure.axes[0].lines}
    assert lines["dct-paper (direct), other N"] == [256, 400]
    assert lines["* busy: no quiet samples"] == [400]
    assert figure.legends[0].get_texts()[-1].get_text() == "* busy: no quiet samples"


def test_the_claims_fit_100_columns(capsys):
    show(claim_table([Claim(*["many words " * 9] * 4)]))
    assert max(map(len, capsys.readouterr().out.splitlines())) <= 100


def test_the_report_has_the_answer_and_then_the_claims(blank_figures):
    page = report(probed(), [Claim("a <claim>", "then", "rule")])
    answer = page.index('<span class="verdict holds">')
    assert answer < page.index("<figure>") < page.index(">a &lt;claim&gt;</td>")
    assert "N⁴" in page
    assert "237\N{MULTIPLICATION SIGN} (" in page
    assert "lensbench paper --from" in page


@pytest.mark.parametrize("sizes", [(64, 128), (16, 32, 64), (8, 16), (32, 48, 64, 100, 128)])
def test_the_sizes_that_are_asked_for_make_the_order_clear(sizes):
    laws = {"m": lambda n: 3e-5 + 5e-9 * n**2}
    wanted = repr(fit_orders(made_run(laws, sizes))["m"]).partition("add N = ")[2].split(", ")
    assert fit_orders(made_run(laws, (*sizes, *map(int, wanted))))["m"].is_clear


def test_the_command_that_repeats_a_run_keeps_its_rough_answers():
    run = probed()
    rough = replace(run, settings=replace(run.settings, max_error=0.3))
    assert "--max-error 30%" in summary.command(rough)


def test_the_command_that_repeats_a_run_has_what_a_name_stands_for():
    run = replace(made_run({"My direct": float}), stands_for={"My direct": "dct@order=2"})
    assert "--methods dct@order=2 " in summary.command(run)
