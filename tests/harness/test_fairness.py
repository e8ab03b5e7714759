"""The precautions that keep timings fair. benchmarks/mutations.py removes each in turn."""

import ctypes
import platform
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.running import start_worker
from lensbench._benchmark.cases.solver_worker import SolverWorker
from lensbench._benchmark.cases.tasks import SolverTask
from lensbench._gate import pairs
from lensbench._gate.cases import Case
from lensbench._gate.dry_run import Attempt, Benchmark, SideRun
from lensbench._gate.plugin import messages, targets
from lensbench._gate.sides.roles import Both, Role
from lensbench._gate.sides.usage import Usage
from lensbench._timing.clock import Reading, Sample
from projects import SUITE

TIMED = messages.Ended(messages.Outcome.TIMED)
SAMPLE = Sample(1e-4, 0, 1e-4, 1e-4, total=1e-4, calls=1)


def turns_in_a_pair(index):
    """Return the side and the request for a warm-up of each turn that a fast benchmark gets."""
    turns = []
    collected = messages.Collected([messages.Test("fast")])

    def start(role, *_):
        def time(loops, warm=False):
            turns.append((role, warm))
            return SAMPLE

        timer = SimpleNamespace(time=time, starts={}, leave=lambda: TIMED)
        steps = {"collect": lambda: collected, "plan": list, "finish": Usage, "close": list}
        state = {"child": None, "is_alive": True, "has_hung": False}
        return SimpleNamespace(start_case=lambda name: timer, **steps, **state)

    dry_run = SideRun(collected, {"fast": Attempt(TIMED, SAMPLE, [SAMPLE])})
    source = SimpleNamespace(start=start, setups_per_pair=1)
    benchmark = Benchmark(Case("fast", "test"), source, Both(dry_run, dry_run))
    pairs.measure_times([pairs.Pair(index, one_at_a_time=False)], {benchmark: 0})
    return turns


def test_the_sides_take_turns_in_the_order_abba():
    sides = [role for role, _ in turns_in_a_pair(0)]
    assert sides[:8] == 2 * [Role.BASE, Role.HEAD, Role.HEAD, Role.BASE]


def test_each_side_goes_first_in_every_second_pair():
    firsts = [turns_in_a_pair(index)[0][0] for index in range(4)]
    assert firsts == 2 * [Role.BASE, Role.HEAD]


def test_each_short_turn_after_the_first_call_asks_for_a_warm_up():
    assert {warm for _, warm in turns_in_a_pair(0)[2:]} == {True}


def cold_at_first():
    """Return a stopwatch on which the first call takes 5 s, as after another process has run."""
    seconds = iter([5.0] + 99 * [1.0])

    def stopwatch(call, loops):
        wall = 1e-4 if getattr(call, "__name__", "") == "spin" else next(seconds)
        return Reading(wall, wall, 0.0)

    return stopwatch


def test_a_suites_warm_up_call_is_not_in_the_sample(monkeypatch):
    monkeypatch.setattr(targets, "stopwatch", cold_at_first())
    assert targets.Repeated(list).time(1, warm=True).seconds == 1


def prepared_worker(seed):
    method = Method("scipy")
    worker = SolverWorker(lambda call, loops: (call(), Reading(1e-4, 1e-4, 0.0))[1], seed)
    worker.load(method)
    worker.prepare("case", SolverTask(method, np.ones((2, 8, 8)), 1.0, None))
    return worker


@pytest.mark.parametrize("in_a_sweep", [True, False])
def test_a_solvers_warm_up_call_is_not_in_the_sample(in_a_sweep):
    worker = prepared_worker(seed=0)
    worker._watch = cold_at_first()
    sample = worker.probed_sample("case").sample if in_a_sweep else worker.sample("case", 1, True)
    assert sample.seconds * (sample.calls if in_a_sweep else 1) == pytest.approx(1)


def test_each_worker_lays_its_case_out_elsewhere_in_memory():
    lengths = {len(prepared_worker(seed)._cases["case"].ballast) for seed in range(4)}
    assert len(lengths) == 4


def memory_kept_after_a_free(_shape):
    """A factory whose answer says whether a large array came from the heap, which is kept."""
    libc = ctypes.CDLL(None)
    libc.sbrk.restype = ctypes.c_size_t
    address = np.ones(2**24).ctypes.data
    return lambda u1, u2: np.full(u1.shape, float(address < libc.sbrk(0)))


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_a_workers_allocator_keeps_its_memory(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=":")
    method = Method("test_fairness:memory_kept_after_a_free")
    worker = start_worker([method], threads=1, timeout=60)
    try:
        worker.call(SolverWorker.load, method)
        task = SolverTask(method, np.ones((2, 4, 4)), 1.0, None)
        assert worker.call(SolverWorker.prepare, "case", task).values.all()
    finally:
        worker.close()


@pytest.mark.slow
def test_the_sides_of_a_pair_share_their_hashes_and_the_next_pair_has_others(
    suite, tmp_path_factory, monkeypatch
):
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    log = tmp_path_factory.mktemp("log") / "hashes"
    suite.write("tests/test_speed.py", f"{SUITE}print(hash('a'), file=open({str(log)!r}, 'a'))")
    suite.commit()
    suite.check("--pytest", "tests")
    first_base, first_head, second_base, second_head = log.read_text().split()[-4:]
    assert first_base == first_head != second_base == second_head
