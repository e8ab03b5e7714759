"""Many observations of one cluster: the mean and variance of their reconstructions.

Batches have fixed members and are merged in order, so the result is the same to the last bit for
any number of workers, on either engine, resumed or not.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._types import Array

from .engines import Engine
from .observation import Scene

BATCH = 20
_LARGE_BLOCK = 30_000_000


@dataclass(frozen=True)
class Moments:
    """``squares`` is the sum of squared deviations from the mean."""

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


def run_batch(scene: Scene, first: int, stop: int) -> Moments:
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


def accumulate(scene: Scene, done: Moments, realisations: int, engine: Engine) -> Iterator[Moments]:
    """Yield the total after each batch. Only a few batches are in flight, whatever their number."""
    starts = iter(range(done.count, realisations, BATCH))
    flying: deque[Any] = deque()
    while True:
        room = max(0, 2 * engine.slots() + 1 - len(flying))
        for first in itertools.islice(starts, room):
            stop = min(first + BATCH, realisations)
            flying.append(engine.submit(run_batch, scene, first, stop))
        if not flying:
            return
        done = done.merged(engine.result(flying.popleft()))
        yield done
