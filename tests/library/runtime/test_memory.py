import sys

import pytest

import lensmass

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_ulimit_is_honoured(python, limit):
    code = f"""
        import resource, psutil, lensmass
        lensmass.plan("dct", (4, 4))
        resource.setrlimit(resource.{limit}, [psutil.Process().memory_info().vms + 10**8] * 2)
        try:
            lensmass.plan("dct", (12000, 12000))
        except lensmass.TooLargeError:
            print("refused")"""
    assert python(code) == "refused"


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:cpu,memory:",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_jobs_cgroup_is_honoured_less_what_it_holds(tmp_path, monkeypatch, line, folder, names):
    (tmp_path / "own").write_text(f"5:pids:/\n{line}/slurm/job/step\n")
    job = tmp_path / folder / "slurm/job"
    (job / "step").mkdir(parents=True)
    limit, used, reclaimable = names
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("300000000\n")
    (job / used).write_text("250000000\n")
    (job / "memory.stat").write_text(f"anon 1\n{reclaimable} 50000000\n")
    monkeypatch.setattr("lensmass._runtime.host._CGROUPS", tmp_path)
    monkeypatch.setattr("lensmass._runtime.host._OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(lensmass.TooLargeError, match=r"and 80\.0 MB is available"):
        lensmass.plan("dct", (4000, 4000))
