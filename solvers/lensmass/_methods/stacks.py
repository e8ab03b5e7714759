"""Deal a stack's fields among threads, in a way that Ctrl-C can stop."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

Result = TypeVar("Result")

_HEARING_SECONDS = 0.2  # on Windows, a wait with no limit is deaf to Ctrl-C


def deal(workers: Sequence[Callable[[int], Result]], count: int) -> list[Result]:
    """Call one of the workers, each on a thread of its own, with each number below ``count``.

    After an error or Ctrl-C, each finishes the field that it has. A second Ctrl-C ends the wait for
    that, so the caller must not use the workers again once anything has been raised.
    """
    numbers = iter(range(count))
    taking = threading.Lock()
    stopped = threading.Event()

    def run(worker: Callable[[int], Result]) -> list[Result]:
        results = []
        while not stopped.is_set():
            with taking:
                number = next(numbers, None)
            if number is None:
                break
            results.append(worker(number))
        return results

    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            futures = [pool.submit(run, worker) for worker in workers]
            while True:
                done, running = wait(futures, _HEARING_SECONDS, FIRST_EXCEPTION)
                results = [result for future in done for result in future.result()]
                if not running:
                    return results
        finally:
            stopped.set()
