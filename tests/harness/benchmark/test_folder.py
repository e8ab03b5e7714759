"""No command loses a run, an edit or an input. The rounds here are made up, and take no time."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from fakes import made_run
from lensbench import read_run, write_run
from lensbench._benchmark import folder
from lensbench._benchmark.analysis.claims import Claim
from lensbench._benchmark.sweep.results import Extension
from lensbench._output.errors import UsageError
from lensbench._output.files import to_json

SWEEP = ("sweep", "--methods", "scipy", "--sizes", "16,32", "--rounds", 2, "--out", "r")
RESUME = ("sweep", "--resume", "--out", "r")
LAWS = {"scipy": lambda n: 1e-8 * n**2}


class Rounds:
    """Each call gives one more round, with other times, after doing ``first``."""

    def __init__(self):
        self.first = lambda: None
        self.calls = 0

    def __call__(self, run, *_):
        self.first()
        self.calls += 1
        made = made_run(LAWS, run.settings.sizes, jitter=0.1, seed=self.calls)
        yield replace(run, rounds_done=run.settings.rounds, measurements=made.measurements)


@pytest.fixture
def rounds(monkeypatch):
    def draw(run, place, **_):
        for name in folder.FIGURE_FILES:
            (place / name).write_text(f"Drawn by lensbench: {run.measurements[0].seconds}")

    fake = Rounds()
    monkeypatch.setattr(folder, "rounds", fake)
    monkeypatch.setattr(folder, "extend", lambda run, *_: extended(next(fake(run))))
    monkeypatch.setattr(folder, "draw_figures", draw)
    monkeypatch.setattr(
        "lensbench._benchmark.analysis.report.report",
        lambda run, *_, **__: f"Drawn by lensbench: {run.measurements[0].seconds}",
    )
    return fake


def extended(run):
    return replace(run, extensions=(Extension("today", 1),))


def raising(error):
    def fail():
        raise error

    return fail


def contents():
    return {path.name: path.read_bytes() for path in Path("r").glob("[!.]*")}


def test_a_run_is_saved_before_its_first_round(cli, rounds):
    rounds.first = raising(KeyboardInterrupt)
    cli(*SWEEP)
    assert read_run("r").settings.sizes == (16, 32)


def test_an_interrupted_overwrite_leaves_none_of_the_old_times(cli, rounds):
    cli(*SWEEP)
    rounds.first = raising(KeyboardInterrupt)
    cli(*SWEEP, "--overwrite")
    assert read_run("r").measurements == ()
    assert list(contents()) == ["sweep.json"]


def test_a_run_that_is_refused_changes_nothing(cli, rounds):
    cli(*SWEEP)
    before = contents()
    rounds.first = raising(UsageError("no such module"))
    assert cli(*SWEEP, "--overwrite").status == 2
    assert contents() == before
    assert cli("sweep").status == 2
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "command",
    [
        "sweep --resume",
        "sweep --extend --sizes 8",
        "sweep --overwrite",
        "peers --overwrite",
        "paper --from r --overwrite",
        "simulate",
        "ensemble -n 2",
        "compare r r",
    ],
)
def test_a_second_writer_is_refused(cli, rounds, command):
    results = []

    def intrude():
        rounds.first = lambda: None
        results.append(cli(*command.split(), "--out", "r"))

    cli(*SWEEP)
    rounds.first = intrude
    assert cli(*RESUME).status == 0
    assert "Another lensbench is writing to r" in results[0].err


@pytest.mark.parametrize("again", [RESUME, ("sweep", "--extend", "--sizes", 8, "--out", "r")])
@pytest.mark.parametrize("name", ["sweep.csv", "report.html", "timing.pdf"])
def test_only_an_edited_file_is_left(cli, rounds, again, name):
    cli(*SWEEP)
    with Path("r", name).open("a") as file:
        file.write("my note")
    before = contents()
    result = cli(*again)
    assert [each for each, now in contents().items() if now == before[each]] == [name]
    assert f"out of date: r/{name}. To renew, use: --resume --overwrite --out r" in result.err
    assert "out of date" not in cli(*RESUME, "--overwrite").err
    assert b"my note" not in contents()[name]


@pytest.mark.parametrize(("options", "is_left"), [((), False), (("--title", "Mine"), True)])
def test_a_figure_drawn_to_order_counts_as_an_edit(cli, rounds, monkeypatch, options, is_left):
    cli(*SWEEP)
    saved = read_run("r")
    other = replace(saved, measurements=saved.measurements[1:])
    with monkeypatch.context() as patch:
        draw = folder.draw_figures
        patch.setattr(folder, "draw_figures", lambda _, place, **__: draw(other, place))
        cli("plot", "r", *options)
    assert ("out of date" in cli(*RESUME).err) == is_left


def test_a_folder_without_digests_resumes_and_keeps_what_may_be_edited(cli, rounds):
    cli(*SWEEP)
    write_run(read_run("r"), "plain")
    Path("plain/report.html").write_text("Drawn by lensbench, and then edited")
    result = cli("sweep", "--resume", "--out", "plain")
    assert result.status == 0
    assert "out of date: plain/report.html. " in result.err


@pytest.mark.parametrize(
    "command",
    [
        "export r --out r/sweep.json",
        "export r --out r/absent/../sweep.json",
        "report r --out link.png",
        "plot r --out link.png",
        "advise 32 --from r --plot --out link.png",
        "compare r r --out links",
        "paper --from r --out links",
    ],
)
def test_no_output_replaces_an_input(cli, command):
    write_run(made_run(LAWS), "r")
    Path("links").mkdir()
    for link in ("link.png", "links/check.json", "links/claims.json"):
        Path(link).symlink_to(Path("r/sweep.json").absolute())
    assert "is an input" in cli(*command.split(), "--overwrite").err


def test_another_spelling_does_not_replace_a_file_unasked(cli):
    write_run(made_run(LAWS), "r")
    assert "exists" in cli("export", "r", "--out", "r/absent/../sweep.csv").err


def test_a_closed_pipe_costs_neither_files_nor_status(cli):
    write_run(made_run(LAWS), "r")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "lensbench", "compare", "r", "r", "--out", "c"]
    status = subprocess.call(command, stdout=writer, stderr=writer)
    os.close(writer)
    assert status == 0
    assert Path("c/check.md").exists()


def test_files_are_written_before_anything_is_printed(cli, monkeypatch):
    write_run(made_run(LAWS), "r")
    monkeypatch.setattr("lensbench._gate.display.as_text", lambda _: raising(OSError("full"))())
    cli("compare", "r", "r", "--out", "c")
    assert Path("c/check.md").exists()


def test_a_resumed_paper_keeps_edited_claims(cli, rounds, blank_figures):
    cli(*SWEEP)
    Path("r/claims.md").write_text("mine")
    result = cli("paper", "--resume", "--out", "r")
    assert Path("r/claims.md").read_text() == "mine"
    assert "out of date: r/claims.md. " in result.err
    assert Path("r/claims.json").exists()


def test_a_sweep_says_that_it_does_not_renew_the_papers_claims(cli, rounds):
    cli(*SWEEP)
    Path("r/claims.md").touch()
    assert "lensbench paper --resume --out r" in cli(*RESUME).err


@pytest.mark.parametrize("command", [RESUME, ("report", "r")])
def test_a_redrawn_report_keeps_the_papers_claims(cli, rounds, monkeypatch, command):
    cli(*SWEEP)
    saved = [Claim("Time at N = 400", "", "", "stale"), Claim("The total of K", "", "", "kept")]
    Path("r/claims.json").write_text(to_json({"format": 1, "claims": saved}))
    monkeypatch.setattr(
        "lensbench._benchmark.analysis.report.report",
        lambda run, claims=(), drawn=None: ", ".join(claim.measured for claim in claims),
    )
    cli(*command)
    assert Path("r/report.html").read_text() == "not in this run, kept"
