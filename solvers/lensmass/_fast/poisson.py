"""Solve (a Lx + Ly) K = f on a rectangle: cosines along x, elimination along y.

The grid is split into a top and a bottom half, which are independent but for one step and so
can run on two threads, with the same arithmetic as on one.

1. Inwards from each edge, in blocks of rows that stay in cache: form f, transform, eliminate.
2. Solve the two rows where the halves meet.
3. If the rows were padded to a fast length, correct for it (`padding`).
4. Outwards, in the same blocks: substitute, transform back, write K.

One complex FFT (`fourier`) gives the cosine transforms of a pair of rows.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .._runtime.compiled import compiled
from .._types import Array
from . import fourier, modes, pixels, sweeps
from .lengths import padded_length
from .padding import Cut, cut_vectors
from .schedule import BOTTOM, TOP, Pairs, half_pairs
from .simd import LANES, aligned_zeros

Finish = Callable[[Pairs], None] | None

_BLOCK_BYTES = 320 * 1024  # time is flat from 128 to 384 kB
_THREADED_PIXELS = 400_000  # below this, waking a thread costs more than it saves


class _Helper(NamedTuple):
    """The second thread, and the process that it is in. A fork keeps no threads."""

    process: int
    pool: ThreadPoolExecutor


class _Share:
    """The pairs of rows of one thread, in blocks, with the FFT's buffer and plan."""

    def __init__(self, pairs: Pairs, length: int, dtype: np.dtype[Any]) -> None:
        self.pairs = pairs
        most = max(1, min(len(pairs), _BLOCK_BYTES // (2 * length * dtype.itemsize)))
        self.packed = aligned_zeros((most, 2 * (length + fourier.GAP)), dtype)
        self.blocks = [pairs[first : first + most] for first in range(0, len(pairs), most)]
        self.plan = fourier.plan(length, dtype)


@compiled
def _through_fft(
    inwards: bool,
    out: Array,
    tails: Array,
    heads: Array,
    tables: Array,
    block: Pairs,
    packed: Array,
    scratch: Array,
    steps: Any,
    twiddles: Array,
) -> None:
    """A block's work in either direction: one function, so that the FFT is compiled once."""
    if not inwards:
        sweeps.substitute(out, tails, heads, tables, block, packed)
    fourier.transform(packed, len(block), scratch, steps, twiddles)
    if inwards:
        sweeps.eliminate(out, tails, heads, tables, block, packed)
    else:
        pixels.unload(packed, block, tables.shape[1], out)


class Poisson:
    """The solver for one shape and aspect a. Not for two callers at once."""

    @np.errstate(under="ignore")  # the high modes die away within a few rows
    def __init__(
        self, shape: tuple[int, int], aspect: float, dtype: np.dtype[Any], threads: int
    ) -> None:
        ny, nx = shape
        length, _ = padded_length(nx)
        top_rows = (ny + 1) // 2
        self._length = length
        self._top_rows = top_rows
        self._helper: _Helper | None = None

        t = modes.decay_rates(length, aspect)
        tables = aligned_zeros((sweeps.TABLE_ROWS, length), dtype)
        self._tables = tables
        modes.fill_tables(tables, top_rows, ny - top_rows, t)
        self._tails = aligned_zeros((ny, length - nx // LANES * LANES), dtype)
        heads, starts = modes.pivot_heads(top_rows, t, dtype)
        self._state = (self._tails, heads, tables)
        self._no_means = np.empty(0, dtype)

        halves = [
            half_pairs(TOP, ny, top_rows, starts),
            half_pairs(BOTTOM, ny, ny - top_rows, starts),
        ]
        if threads == 1 or ny * nx < _THREADED_PIXELS:
            halves = [np.concatenate(halves)]
        self._shares = [_Share(pairs, length, dtype) for pairs in halves]

        self._cut = None
        if length > nx:
            self._cut = Cut(ny, nx, length, aspect, dtype)
            tables[sweeps.DIPOLE], tables[sweeps.WINDOW] = cut_vectors(nx, length)

    def solve(
        self, load: Callable[..., None], source: tuple[Any, ...], out: Array, finish: Finish = None
    ) -> None:
        """Fill ``out`` with the zero-mean K. ``load`` is as in `pixels`, and reads ``source``.

        ``finish(block)`` may change a block's rows of ``out`` while they are still in cache.
        """
        self._on_shares(self._inwards, out, load, source)
        sweeps.join(out, self._tails, self._tables, self._top_rows, self._no_means)
        if (cut := self._cut) is not None:
            self._on_shares(self._sweep, out, sweeps.probe_cut, cut.jumps, cut.means)
            cut.find_strengths()
            self._on_shares(self._sweep, out, sweeps.add_dipoles, cut.strengths)
            sweeps.join(out, self._tails, self._tables, self._top_rows, cut.means)
        self._on_shares(self._outwards, out, finish)

    def _on_shares(self, step: Callable[..., None], *arguments: Any) -> None:
        if len(self._shares) == 1:
            step(self._shares[0], *arguments)
            return
        if self._helper is None or self._helper.process != os.getpid():
            self._helper = _Helper(os.getpid(), ThreadPoolExecutor(1))
        bottom = self._helper.pool.submit(step, self._shares[1], *arguments)
        try:
            step(self._shares[0], *arguments)
        finally:
            bottom.result()  # wait, even on an interrupt: the next call reuses the buffers

    def _inwards(
        self, share: _Share, out: Array, load: Callable[..., None], source: tuple[Any, ...]
    ) -> None:
        for block in share.blocks:
            load(*source, block, self._length, share.packed)
            _through_fft(True, out, *self._state, block, share.packed, *share.plan)

    def _sweep(self, share: _Share, out: Array, loop: Callable[..., None], *rows: Array) -> None:
        loop(out, *self._state, share.pairs, *rows)

    def _outwards(self, share: _Share, out: Array, finish: Finish) -> None:
        for block in reversed(share.blocks):
            _through_fft(False, out, *self._state, block, share.packed, *share.plan)
            if finish:
                finish(block)
