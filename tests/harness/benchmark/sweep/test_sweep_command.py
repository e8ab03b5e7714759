"""The sweep with real workers. Nothing here depends on how long anything takes."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import lensmass
from fakes import use_local_workers
from lensbench import read_run

SHORT = ("--rounds", 1, "--passes", 1, "--budget", "1min")


def test_a_sweep_writes_the_contracts_files(cli):
    result = cli("sweep", "--sizes", "11,12", *SHORT, "--out", "out")
    assert result.status == 0
    assert result.out.index("Exponents") < result.out.index("- At N = 12")
    assert "round 1 of 1" in result.err
    text = Path("out/sweep.json").read_text()
    saved = json.loads(text)
    assert saved["format"] == 1
    assert {"machine", "settings"} <= set(saved)
    assert f'"{socket.gethostname()}"' not in text
    assert len(saved["measurements"]) == 2 * (len(lensmass.methods()) + 1)
    for each in saved["measurements"]:
        assert each["status"] == "ok"
        assert each["size_class"] == {11: "good", 12: "bad"}[each["n"]]
        assert each["samples"] == [each["seconds"]]
        assert each["setup_seconds"] > 0
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    assert len(rows) == len(saved["measurements"])
    assert Path("out/timing.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/timing.pdf").read_bytes().startswith(b"%PDF")

    again = cli("sweep", "--sizes", "11", "--out", "out")
    assert again.status == 2
    assert Path("out/sweep.json").read_text() == text
    assert "--overwrite" in again.err
    assert "sizes was (11, 12)" in cli("sweep", "--sizes", "11", "--out", "out", "--resume").err


def test_a_quick_sweep_is_short_and_still_shows_an_order(cli, blank_figures, monkeypatch):
    use_local_workers(monkeypatch, seconds_per_pixel=2e-6)

    result = cli("sweep", "--quick", "--methods", "scipy", "--out", "out")

    run = read_run("out")
    assert result.status == 0
    assert run.rounds_done == 2
    assert max(run.timed("scipy")) == 313  # 438 would take 0.38 s, and the budget is 0.25 s
    assert "N to the power 2.00" in result.out


def test_a_full_run_is_not_resumed_as_a_quick_one(cli, blank_figures):
    cli("sweep", "--methods", "fakes:solver", "--sizes", 8, *SHORT, "--out", "out")
    result = cli("sweep", "--quick", "--resume", "--out", "out")
    assert result.status == 2
    assert "other settings" in result.err


TELLS_ITS_THREADS = """
import os
from pathlib import Path
from fakes import solver

def make(shape, spacing, threads=1):
    Path("threads").write_text(f"{threads} {os.environ['OMP_NUM_THREADS']}")
    return solver(shape, spacing)
"""


@pytest.mark.parametrize(("options", "told"), [((), "1 1"), (("--threads", 3), "3 3")])
def test_threads_reach_the_factory_and_its_libraries(cli, blank_figures, options, told):
    Path("mine.py").write_text(TELLS_ITS_THREADS)
    assert cli("sweep", "--methods", "mine:make", "--sizes", 8, *SHORT, *options).status == 0
    assert Path("threads").read_text() == told


def test_a_saved_run_is_extended(cli, blank_figures):
    assert cli("sweep", "--sizes", 8, "--out", "out", "--extend").status == 2
    cli("sweep", "--methods", "fakes:solver", "--sizes", 8, *SHORT, "--out", "out")
    assert cli("sweep", "--sizes", 9, "--out", "out", "--extend").status == 0
    assert list(read_run("out").timed("fakes:solver")) == [8, 9]


def test_a_crash_fails_one_case(cli, blank_figures):
    result = cli("sweep", "--methods", "fakes:crashes_at_12", "--sizes", "11-13", *SHORT)
    assert result.status == 1
    measurements = read_run("runs/sweep").measurements
    assert [measurement.status for measurement in measurements] == ["ok", "failed", "ok"]
    assert "crashed" in measurements[1].reason
    assert measurements[0].samples


@pytest.mark.parametrize("edited", ["mine.py", "helper.py"])
def test_resuming_after_an_edit_to_the_solver_is_refused(cli, blank_figures, edited):
    lazily = (
        "def make(shape, spacing):\n    import helper\n    return helper.solver(shape, spacing)\n"
    )
    Path("mine.py").write_text(lazily)
    Path("helper.py").write_text("from fakes import solver\n")
    assert cli("sweep", "--methods", "mine:make", "--sizes", 8, *SHORT, "--out", "out").status == 0
    saved = Path("out/sweep.json")
    unfinished = saved.read_text().replace('"rounds": 1', '"rounds": 2')
    saved.write_text(unfinished)
    original = Path(edited).read_text()
    Path(edited).write_text(original + "EDITED = True\n")
    result = cli("sweep", "--resume", "--out", "out")
    assert result.status == 2
    assert saved.read_text() == unfinished
    assert f"has changed since the earlier rounds ({edited[:-3]})" in result.err
    Path(edited).write_text(original)
    assert cli("sweep", "--resume", "--out", "out").status == 0


def test_peers_prints_ratios(cli, blank_figures):
    result = cli("peers", "--methods", "dct,splu,floor", "--sizes", 16, "--rounds", 1)
    assert result.status == 0
    assert "multiple of dct" in result.out


def eventually(condition):
    for _ in range(1200):
        if condition():
            return True
        time.sleep(0.1)
    return False


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


HANGS_IN_ROUND_TWO = """
import os, time
from pathlib import Path
from fakes import solver

def make(shape, spacing):
    if Path("hang").exists() and Path("out/sweep.csv").exists():  # which round one leaves
        Path("hanging").write_text(str(os.getpid()))
        time.sleep(600)
    return solver(shape, spacing)
"""


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_kill_leaves_no_worker_and_loses_one_round(cli, blank_figures, how):
    Path("hang").touch()
    Path("mine.py").write_text(HANGS_IN_ROUND_TWO)
    options = ["--methods", "mine:make", "--sizes", "8", "--rounds", "2"]
    command = [sys.executable, "-m", "lensbench", "sweep", *options, "--out", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as manager:
        assert eventually(lambda: Path("hanging").exists() and Path("hanging").read_text())
        os.kill(manager.pid, how)
        assert "Traceback" not in manager.communicate()[1]
    assert eventually(lambda: gone(int(Path("hanging").read_text())))
    before = read_run("out")
    assert before.rounds_done == 1

    Path("hang").unlink()
    assert cli("sweep", "--resume", "--out", "out").status == 0
    kept = before.measurements[0].samples
    after = read_run("out")
    assert after.rounds_done == 2
    assert after.measurements[0].samples[: len(kept)] == kept


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--methods", "fft"), "Unknown method 'fft'"),
        (("--methods", "dct,"), "Cannot read the method"),
        (("--methods", "nowhere:solver"), "no module 'nowhere'"),
        (("--methods", "fakes:nothing"), "has no 'nothing'"),
        (("--sizes", "ten"), "--sizes has 'ten'"),
        (("--sizes", "9-3"), "rising ranges"),
        (("--sizes", "4-999999999"), "Sizes run from 4"),
        (("--budget", "5"), "with a unit"),
        (("--field", "star"), "Unknown field"),
        (("--out", "/dev/null/x"), "not a folder"),
    ],
)
def test_bad_usage(cli, options, message):
    result = cli("sweep", *options)
    assert result.status == 2
    assert message in result.err


def test_help_imports_nothing_heavy():
    code = "import sys, lensbench._cli; print({'numpy', 'matplotlib', 'astropy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
