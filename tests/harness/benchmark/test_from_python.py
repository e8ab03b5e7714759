"""The benchmark as a notebook uses it."""

import sys

import numpy as np
import pandas
import pytest

import lensbench
from fakes import LocalWorker, made_run


def test_a_closure_is_swept_over_numpys_sizes_and_saved(cli):
    import lensmass

    order = 2

    def mine(shape, spacing):
        return lensmass.plan("dct", shape, spacing, order=order)

    run = lensbench.sweep(lensbench.Settings(mine, 2 ** np.arange(3, 5), rounds=1, passes=1))
    assert repr(run) == "<Run of mine at N = 8 to 16: 2 ok>"
    lensbench.write_run(run, "folder")
    assert lensbench.read_run("folder") == run
    assert cli("report", "folder").status == 0
    with pytest.raises(ValueError, match="overwrite") as caught:
        lensbench.write_run(run, "folder")
    assert "--" not in str(caught.value)


def test_a_run_goes_into_pandas_in_one_line():
    table = pandas.DataFrame(made_run({"a": float, "b": np.sqrt}).measurements)
    assert table.pivot(index="n", columns="method", values="seconds").loc[64].tolist() == [64, 8]


def test_a_run_shows_as_a_table_with_its_names_escaped():
    page = made_run({"<b>": lambda n: n / 1000}, [32])._repr_html_()
    assert "<th>&lt;b&gt;</th>" in page
    assert "<tr><td>32</td><td>32 ms</td></tr>" in page


@pytest.mark.parametrize("in_a_notebook", [True, False])
def test_only_a_notebook_shows_progress_unasked(monkeypatch, capsys, in_a_notebook):
    start = "lensbench._benchmark.sweep.rounds.start_worker"
    monkeypatch.setattr(start, lambda *_, **__: LocalWorker())
    if in_a_notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    lensbench.sweep(lensbench.Settings("fakes:solver", [8], rounds=1))
    assert ("round 1 of 1" in capsys.readouterr().err) == in_a_notebook


def test_dir_shows_the_public_names():
    names = {"sweep", "write_run", "plot", "fit_orders", "advise", "check"}
    assert names <= set(dir(lensbench))
    assert all(getattr(lensbench, name).__doc__ for name in names)
