"""The benchmark as a notebook uses it."""

import numpy as np
import pandas
import pytest

import lensbench
from fakes import made_run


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


def test_dir_shows_the_public_names():
    names = {"sweep", "write_run", "plot", "fit_orders", "advise", "check"}
    assert names <= set(dir(lensbench))
    assert all(getattr(lensbench, name).__doc__ for name in names)
