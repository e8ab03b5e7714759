"""Results files, and what is drawn from them."""

import csv
import gzip
import json
import shlex
from pathlib import Path

import pytest

from fakes import made_run
from lensbench import Settings, plot, read_run, write_run
from lensbench._benchmark.analysis import summary
from lensbench._benchmark.analysis.findings import findings
from lensbench._cli.benchmark import given_settings
from lensbench._output.files import atomic, to_json
from lensbench._output.quantities import arcminutes, byte_count, seconds, share, sizes

RUN = made_run({"dct": lambda n: 1e-8 * n**2, "sor": lambda n: 1e-8 * n**3})
GOOD = to_json(RUN)
READERS = [
    ("plot", "f.json"),
    ("report", "f.json"),
    ("export", "f.json"),
    ("compare", "f.json", "f.json"),
    ("advise", 100, "--from", "f.json"),
    ("paper", "--from", "f.json"),
]


@pytest.mark.parametrize("name", ["sweep-format-1.json", "sweep-format-1-with-code.json"])
def test_format_1_opens_whole(samples, name):
    path = samples / name
    saved = json.loads(path.read_text())
    read = json.loads(to_json(read_run(path)))
    for old, new in zip(saved.pop("measurements"), read.pop("measurements"), strict=True):
        assert old.items() <= new.items()
    assert saved.pop("settings").items() <= read["settings"].items()
    assert saved.items() <= read.items()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GOOD[:500], "truncated"),
        ("", "truncated"),
        ('{"name": "package"}', "not a lensbench results file"),
        ("[1, 2]", "not a lensbench results file"),
        (GOOD.replace('"format": 1', '"format": 2'), "Upgrade lensbench"),
        (GOOD.replace('"n": 32', '"n": "many"'), "measurements[0].n"),
        (GOOD.replace('"seconds": 0.0', '"seconds": -0.0'), "damaged"),
    ],
    ids=range(7),
)
@pytest.mark.parametrize("command", READERS, ids=lambda command: command[0])
def test_every_reader_explains_a_bad_file(cli, command, content, message):
    Path("f.json").write_text(content)
    result = cli(*command)
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "gzip"])
def test_a_file_saved_again_reads_the_same(tmp_path, encoding):
    text = GOOD.replace("\n", "\r\n")
    data = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    (tmp_path / "sweep.json").write_bytes(data)
    assert read_run(tmp_path) == RUN


def test_users_names_stay_text(cli):
    names = ["=cmd|x", "<script>alert(1)</script>", r"$\frac{$", "_hidden", "[/bold]\x1b[2J"]
    run = made_run(dict.fromkeys(names, lambda n: 1e-6 * n))
    write_run(run, Path("run"))
    assert list(csv.reader(Path("run/sweep.csv").read_text().splitlines()))[1][0] == "'=cmd|x"
    assert cli("report", "run").status == 0
    page = Path("run/report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "http:" not in page.replace("http-equiv", "")
    assert len({line.get_label() for line in plot(run).axes[0].lines}) >= 5
    write_run(made_run(dict.fromkeys(names, lambda n: 2e-6 * n), (32,)), "slower")
    table = cli("compare", "run", "slower").out
    assert "[/bold]" in table
    assert "\x1b" not in table
    markdown = cli("compare", "run", "slower", "--markdown").out
    assert r"=cmd\|x" in markdown
    assert "<script" not in markdown


def test_a_redraw_replaces_only_its_own_files(cli, blank_figures):
    write_run(RUN, Path("run"))
    assert [cli("plot", "run").status for _ in range(2)] == [0, 0]
    Path("run/report.html").write_text("mine")
    assert cli("report", "run").status == 2
    assert Path("run/report.html").read_text() == "mine"
    assert cli("report", "run", "--overwrite").status == 0


def test_a_run_with_nothing_timed_still_has_a_report(cli, blank_figures):
    Path("f.json").write_text(GOOD.replace('"ok"', '"skipped"'))
    assert cli("report", "f.json").status == 0
    assert "Nothing was timed" in Path("report.html").read_text()


def test_the_exponents_are_saved_where_they_can_be_told(tmp_path):
    write_run(RUN, tmp_path / "many")
    write_run(made_run({"dct": float}, (32, 64)), tmp_path / "few")
    many = json.loads((tmp_path / "many/sweep.json").read_text())["exponents"]
    assert many["sor"]["exponent"] == pytest.approx(3)
    assert json.loads((tmp_path / "few/sweep.json").read_text())["exponents"] == {"dct": None}


def test_findings_come_from_the_data():
    growth, fastest = findings(RUN)
    assert fastest == "At N = 512, dct takes 2.62 ms a call; sor takes 512x as long."
    assert "3.00 (2.92 to 3.08) for sor, over N = 32 to 512; 2.00 (1.92 to 2.08) for dct" in growth


def test_the_printed_command_gives_the_same_settings():
    words = shlex.split(summary.command(RUN))[2:]
    names = {"budget": "budget_seconds", "memory": "memory_bytes"}
    options = {names.get(k[2:], k[2:]): v for k, v in zip(words[::2], words[1::2], strict=True)}
    assert Settings(**given_settings(**options)) == RUN.settings


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail():
        with atomic(tmp_path / "a") as draft:
            draft.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_quantities():
    assert sizes("122, 121,10-12,100-200:50") == (10, 11, 12, 100, 121, 122, 150, 200)
    assert seconds("", "5ms") == 0.005
    assert byte_count("", "2 GB") == 2e9
    assert share("", "5%") == 0.05
    assert arcminutes("", "30arcsec") == arcminutes("", "0.5'") == 0.5
    with pytest.raises(ValueError, match="Write 5%"):
        share("--threshold", "5")


@pytest.mark.parametrize("command", [("advise", 100), ("paper",)])
def test_a_masked_run_is_refused_where_it_would_mislead(cli, samples, command):
    document = json.loads((samples / "sweep-format-1.json").read_text())
    document["settings"]["field"] = "disc"
    Path("disc.json").write_text(json.dumps(document))
    result = cli(*command, "--from", "disc.json")
    assert result.status == 2
    assert "disc.json timed a masked field" in result.err
