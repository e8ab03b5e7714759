import json
import statistics
from dataclasses import replace
from pathlib import Path

import pytest

from fakes import made_run
from lensbench._benchmark.analysis.saved import from_sweep
from lensbench._gate_extras.saved_runs import compare_runs
from lensbench._output.files import to_json
from lensbench._timing.machine import Machine

OTHER = Machine("Model 2", 8, 64)


def run(dct=1.0, both=1.0, power=2, **options):
    laws = {
        "dct": lambda n: 1e-4 * dct * both * (n / 128) ** power,
        "scipy": lambda n: 4e-4 * both * (n / 128) ** 2,
    }
    return to_json(made_run(laws, **{"jitter": 0.005} | options))


def benchmark_file(*medians, node="a", iqr=0.02, extra=None, **machine):
    entries = [
        {
            "name": "t",
            "fullname": f"f{i}.py::t",
            "stats": {"median": m, "iqr": iqr},
            "extra_info": extra,
        }
        for i, m in enumerate(medians)
    ]
    return json.dumps({"machine_info": {"node": node, **machine}, "benchmarks": entries})


@pytest.fixture
def compare(cli):
    def call(old, new, *options):
        Path("old.json").write_text(old)
        Path("new.json").write_text(new)
        result = cli("compare", "old.json", "new.json", "--json", *options)
        report = json.loads(result.out)
        assert report["status"] == result.status
        return report

    return call


@pytest.mark.parametrize(
    ("change", "status"),
    [({}, 0), ({"dct": 0.5}, 0), ({"dct": 1.2}, 1), ({"both": 2}, 1), ({"jitter": 0.1}, 3)],
)
def test_on_one_machine_times_are_compared(compare, change, status):
    assert compare(run(), run(seed=1, **change))["status"] == status


@pytest.mark.parametrize(("change", "is_faster"), [(0.5, True), (0.98, False)])
def test_a_sure_gain_is_marked(compare, change, is_faster):
    assert compare(run(), run(dct=change))["cases"][0]["faster"] == is_faster


def test_between_machines_only_what_carries_over(compare):
    report = compare(run(), run(both=3, machine=OTHER, peak_bytes=10**12))
    assert report["status"] == 0
    assert "different machines" in report["note"]
    assert report["cases"][0]["ratio"] == pytest.approx(1, abs=0.02)
    assert report["cases"][0]["head"]["seconds"] is None
    assert compare(run(), run(dct=3, machine=OTHER))["status"] == 1
    assert compare(run(), run(machine=OTHER, exact_rms_error=1.0))["status"] == 1
    assert compare(run(iterations=10), run(machine=OTHER, iterations=12))["status"] == 1
    verdicts = {
        c["case"]: c["verdict"] for c in compare(run(), run(power=3, machine=OTHER))["cases"]
    }
    assert verdicts["exponent of dct"] == "regression"


def test_a_failed_case_fails_and_nothing_shared_does_not_pass(compare):
    assert compare(run(), run().replace('"ok"', '"failed"', 1))["status"] == 1
    assert compare(run(), run(sizes=(33,)))["status"] == 2


def test_cases_that_one_run_lacks_do_not_widen_the_others_intervals(compare):
    narrow, wide = (run(sizes=sizes) for sizes in ((32,), (32, 64, 128)))
    new = run(sizes=(32,), seed=1)
    assert compare(wide, new)["cases"][0] == compare(narrow, new)["cases"][0]


@pytest.mark.parametrize(
    ("new", "status"),
    [
        (benchmark_file(1.0), 0),
        (benchmark_file(0.5), 0),
        (benchmark_file(1.2), 3),  # one process against another can differ by that much
        (benchmark_file(2.0), 1),
        (benchmark_file(2.0, iqr=2.0), 3),
        (benchmark_file(30.0, node="b"), 2),
        (benchmark_file(1.0, 1.0), 0),
        (benchmark_file(), 2),
    ],
    ids=range(8),
)
def test_pytest_benchmark_files(compare, new, status):
    assert compare(benchmark_file(1.0), new)["status"] == status


@pytest.mark.parametrize(
    "extra", [{"method": "GET", "n": 5}, {"iterations": "many"}, {"exact_rms_error": [1]}, ["x"]]
)
def test_benchmarks_match_by_full_name_whatever_their_extra_info(compare, extra):
    old = benchmark_file(1.0, 10.0, extra=extra)
    document = json.loads(old)
    document["benchmarks"].reverse()
    report = compare(old, json.dumps(document))
    assert [(case["case"], case["ratio"]) for case in report["cases"]] == [
        ("f0.py::t", 1),
        ("f1.py::t", 1),
    ]


def test_a_real_pytest_benchmark_file_keeps_its_exported_names(cli, compare, samples):
    real = (samples / "pytest-benchmark.json").read_text()
    assert compare(real, real)["status"] == 0
    assert [e["name"] for e in json.loads(cli("export", "old.json").out)] == [
        "dct N=121",
        "dct N=122",
    ]


def test_a_lost_case_or_no_time_compared_is_no_pass(compare):
    assert compare(run(), run(sizes=(32, 64)))["status"] == 2
    assert compare(run(sizes=(32, 64)), run())["status"] == 0

    def own(machine=None, **costs):
        return to_json(
            made_run({m: lambda n, c=c: c * n**2 for m, c in costs.items()}, machine=machine)
        )

    assert compare(own(dct=1), own(OTHER, dct=30))["status"] == 2
    assert compare(own(dct=1, sor=9), own(OTHER, dct=30, sor=9))["status"] == 2
    assert compare(own(dct=1, sor=9), own(OTHER, dct=2, sor=18))["status"] == 0


def probed(quiet, busy, probe=1e-4, busy_method=None):
    """A run with that many samples of each kind in each round. Busy ones take twice as long."""
    plain = made_run({"dct": lambda n: 1e-8 * n**2, "scipy": lambda n: 4e-8 * n**2})
    measurements = []
    for each in plain.measurements:
        states = ["quiet"] * quiet + ["busy"] * busy
        if each.method == busy_method:
            states = ["busy"]
        samples = [each.seconds * (2 if state == "busy" else 1) for state in states] * 5
        rounds = [index for index in range(5) for _ in states]
        each = replace(each, samples=samples, sample_rounds=rounds)
        if probe is None:
            each = replace(each, seconds=statistics.median(samples))
        else:
            each = replace(each, seconds=samples[0], state=states[0], sample_states=states * 5)
        measurements.append(each)
    return to_json(replace(plain, measurements=measurements, quiet_probe_seconds=probe))


def test_beside_a_run_without_probes_all_samples_count(compare):
    report = compare(probed(1, 2), probed(1, 2, probe=None))
    case = report["cases"][0]
    assert report["status"] == 0
    assert case["base"]["seconds"] == case["head"]["seconds"]
    assert "medians of all samples" in report["warnings"][0]


def test_quiet_times_are_compared_however_many_samples_were_busy(compare):
    report = compare(probed(3, 0), probed(1, 2))
    assert report["cases"][0]["ratio"] == 1
    assert report["warnings"] == []


def test_a_busy_time_is_compared_with_busy_samples(compare):
    case = compare(probed(2, 1), probed(0, 3))["cases"][0]
    assert case["ratio"] == 1
    assert "busy samples" in case["notes"][0]


def test_a_quiet_time_is_never_divided_by_a_busy_one(compare):
    report = compare(probed(0, 3), probed(3, 0))
    assert report["status"] == 2
    assert report["cases"][0]["ratio"] is None
    busy_baseline = probed(3, 0, busy_method="scipy")
    assert compare(probed(3, 0), busy_baseline, "--baseline", "scipy")["status"] == 2


def test_a_faster_machine_may_hide_a_slowdown(compare):
    report = compare(probed(3, 0), probed(3, 0, probe=0.8e-4))
    assert report["status"] == 3
    assert "0.80 times as long" in report["warnings"][0]


def test_a_busy_time_is_exported_as_such(cli):
    Path("run.json").write_text(probed(0, 3))
    assert "while busy" in json.loads(cli("export", "run.json").out)[0]["extra"]


def test_export(cli):
    Path("run.json").write_text(run(jitter=0))
    entries = json.loads(cli("export", "run.json").out)
    assert len(entries) == 10
    assert {"name": "dct N=128", "unit": "ms", "value": pytest.approx(0.1)}.items() <= entries[
        2
    ].items()
    assert [cli("export", "run.json", "--out", "x.json").status for _ in range(2)] == [0, 2]


def test_a_new_case_does_not_hide_a_slower_one_after_it(compare):
    old = json.loads(benchmark_file(1, 1))
    new = benchmark_file(1, 3)
    old["benchmarks"][0]["fullname"] = "removed.py::t"
    found = {each["case"]: each["verdict"] for each in compare(json.dumps(old), new)["cases"]}
    assert sorted(found.values()) == ["gone", "new", "regression"]


@pytest.mark.parametrize("seconds", [1e-4, 10.0])
def test_the_interval_of_one_process_has_its_bias_and_its_spread(compare, seconds):
    old, new = (benchmark_file(k * seconds, iqr=0.1 * k * seconds) for k in (1, 2))
    report = compare(old, new)
    assert report["threshold"] == 0.05
    assert 1.4 < report["cases"][0]["high"] / 2 <= 1.4 * 1.1 + 1e-9


def test_a_baseline_must_be_in_both_runs(cli, compare):
    only = to_json(made_run({"dct": lambda n: 1e-8 * n**2}))
    assert compare(run(), run(both=2, seed=1), "--baseline", "scipy")["status"] == 0
    Path("new.json").write_text(only)
    assert "not in both runs" in cli("compare", "old.json", "new.json", "--baseline", "scipy").err


def test_two_runs_with_little_in_common_are_summarised(cli):
    Path("old.json").write_text(run(sizes=range(20, 120)))
    Path("new.json").write_text(run(sizes=range(118, 200), jitter=3.0))
    text = cli("compare", "old.json", "new.json").out
    assert len(text.splitlines()) < 30
    assert "too uncertain for an interval" in text


def test_a_change_is_that_of_its_two_times(compare):
    for case in compare(run(jitter=0.2), run(jitter=0.2, seed=1))["cases"]:
        if case["ratio"]:
            assert case["ratio"] == pytest.approx(case["head"]["seconds"] / case["base"]["seconds"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"cpu": {"brand": "Chip A"}}, {"cpu": {"brand": "Chip B"}}),
        ({"processor": "Chip A"}, {"processor": "Chip B"}),
    ],
)
def test_an_older_file_names_its_processor(compare, old, new):
    report = compare(benchmark_file(1.0, **old), benchmark_file(1.0, **new))
    assert "different machines (Chip A; Chip B)" in report["note"]


def test_like_machines_are_said_to_differ_only_in_their_names(compare):
    report = compare(benchmark_file(1.0), benchmark_file(1.0, node="b"))
    assert "differ only in their host names (a; b)" in report["note"]


def test_another_python_is_mentioned(compare):
    old, new = (benchmark_file(1.0, python_version=each) for each in ("3.10.6", "3.12.2"))
    assert "Python (3.10.6 to 3.12.2)" in compare(old, new)["warnings"][0]


def test_another_library_is_mentioned(compare):
    old, new = (run(machine=Machine(libraries={"scipy": each})) for each in ("1.11", "1.14"))
    assert "scipy (1.11 to 1.14)" in compare(old, new)["warnings"][0]


def test_an_unfinished_sweep_is_mentioned(compare):
    unfinished = run().replace('"rounds_done": 5', '"rounds_done": 2')
    assert "new.json is unfinished: 2 of 5" in compare(run(), unfinished)["warnings"][0]


def test_the_cases_are_not_searched_once_for_each():
    class Counted(dict):
        searches = 0

        def values(self):
            self.searches += 1
            return super().values()

    saved = from_sweep(made_run({"dct": float, "scipy": float}, range(10, 60)))
    cases = Counted(saved.cases)
    compare_runs(replace(saved, cases=cases), saved, 0.05, baseline="scipy")
    assert cases.searches < 10
