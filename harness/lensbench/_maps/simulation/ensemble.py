"""Many observations of one cluster: the mean and variance of their reconstructions.

Batches have fixed members and are merged in order, so the result is the same to the last bit for
any number of workers, resumed or not. They run on an engine: local processes, or a Dask cluster.
"""

import itertools
import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from lensbench._output.errors import UsageError
from lensbench._output.progress import warn
from lensbench._types import Array

from .observation import Scene

_BATCH = 20  # realisations
_LARGE_BLOCK = 30_000_000  # bytes
_LONGEST_FETCH = 600  # seconds. A fetch that runs out of time starts again from nothing
_TIMEOUT = 20  # seconds, for a scheduler and for a worker


@dataclass(frozen=True)
class Moments:
    """The running mean and variance of an ensemble's maps.

    ``squares`` is the sum of squared deviations from the mean.
    """

    count: int
    mean: Array
    squares: Array

    @classmethod
    def empty(cls, size: int) -> "Moments":
        return cls(0, np.zeros((size, size)), np.zeros((size, size)))

    @property
    def variance(self) -> Array:
        return self.squares / max(self.count - 1, 1)

    def merged(self, other: "Moments") -> "Moments":
        """The update of Chan, Golub & LeVeque (1979)."""
        count = self.count + other.count
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), squares)


def _run_batch(scene: Scene, first: int, stop: int) -> Moments:
    """Sums are taken about the first map, which is near enough to the mean to lose no digits."""
    # Once it has freed a block this large, glibc stops giving memory back between realisations.
    # The page faults would take over a third of the time.
    np.empty(_LARGE_BLOCK, np.uint8)
    origin = scene.reconstruct(scene.observe(first))
    total = np.zeros(origin.shape)
    squares = np.zeros(origin.shape)
    count = stop - first
    for index in range(first + 1, stop):
        kappa = scene.reconstruct(scene.observe(index))
        kappa -= origin
        total += kappa
        squares += np.square(kappa, out=kappa)
    return Moments(count, origin + total / count, squares - total**2 / count)


class ClusterLostError(RuntimeError):
    """The run lost what it ran on, and can be resumed."""


@dataclass(frozen=True)
class Engine:
    """The executor that runs an ensemble's realisations, on local processes or on Dask.

    ``submit(function, *arguments)`` returns a future, and ``result`` waits for one.

    ``slots()`` is how many run at once.
    """

    submit: Callable[..., Any]
    slots: Callable[[], int]
    result: Callable[[Any], Any] = methodcaller("result")


def accumulate(scene: Scene, done: Moments, realisations: int, engine: Engine) -> Iterator[Moments]:
    """Yield the total after each batch. Only a few batches are in flight, whatever their number."""
    starts = iter(range(done.count, realisations, _BATCH))
    flying: deque[Any] = deque()
    while True:
        room = max(0, 2 * engine.slots() + 1 - len(flying))
        for first in itertools.islice(starts, room):
            stop = min(first + _BATCH, realisations)
            flying.append(engine.submit(_run_batch, scene, first, stop))
        if not flying:
            return
        done = done.merged(engine.result(flying.popleft()))
        yield done


# The two engines.


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, however that happens."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local_engine(workers: int) -> Iterator[Engine]:
    # Spawned, since a fork after FFTW's or BLAS's threads can hang.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield Engine(pool.submit, lambda: workers)
    except BrokenExecutor:
        raise ClusterLostError("A worker process died, perhaps out of memory.") from None
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_engine(address: str) -> Iterator[Engine]:
    """Dask itself runs a lost worker's batches again."""
    try:
        from distributed import Client
    except ImportError:
        raise UsageError('--scheduler needs Dask. Run: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Start one with "
            "dask scheduler, and give the address that it prints."
        ) from None
    with _quiet(), client:
        try:
            client.wait_for_workers(1, timeout=_TIMEOUT)
        except TimeoutError:
            raise UsageError(f"The scheduler has no workers. Run: dask worker {address}") from None
        cluster = _DaskCluster(client, address)
        yield Engine(cluster.submit, cluster.slots, cluster.result)


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each lost connection. Our one message says it all."""
    before = logging.root.manager.disable
    logging.disable()  # its loggers each have a level of their own
    try:
        yield
    finally:
        logging.disable(before)


class _DaskCluster:
    """A connection to a Dask cluster that runs an ensemble's realisations."""

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address

    @contextmanager
    def _connected(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise ClusterLostError("Dask's workers keep dying, perhaps out of memory.") from None
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise ClusterLostError(
                f"Lost the Dask scheduler at {self._address}. Start it and its workers again."
            ) from None

    def _threads(self) -> int:
        with self._connected():
            ask = self._client.scheduler.ncores  # `nthreads`, with a limit on the wait
            return sum(self._client.sync(ask, callback_timeout=_TIMEOUT).values())

    def submit(self, *task: Any) -> Any:
        with self._connected():
            return self._client.submit(*task, pure=False, retries=2)

    def slots(self) -> int:
        return max(1, self._threads())

    def result(self, future: Any) -> Any:
        idle = 0  # seconds without any worker
        while idle < _TIMEOUT:
            with self._connected(), suppress(TimeoutError):
                future.exception(timeout=1)  # which waits for the work, and fetches nothing
                return future.result(timeout=_LONGEST_FETCH)
            idle += 1
            if self._threads():
                idle = 0
            if idle == 2:
                warn(f"The scheduler has no worker left. Waiting {_TIMEOUT} s for one.")
        raise ClusterLostError(
            f"The scheduler has no worker left. Run: dask worker {self._address}."
        )
