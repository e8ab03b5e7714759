"""Solve (a Lx + Ly) K = f on a rectangle: cosines along x, elimination along y.

The cosines cos(pi k (i + 1/2) / M) are the eigenvectors of Lx on a row of M pixels. So a cosine
transform of each row parts the problem into M tridiagonal systems along y, one for each mode k.
Elimination solves those in O(N) each, where a second transform would take O(N log N), and it reads
the rows in their order in memory.

It runs from the top and from the bottom to the middle. The two halves are independent but for one
step, and so can run on two threads, with the same arithmetic as on one.

1. Inwards from each edge, in blocks of rows that stay in cache: form f from u (`pixels`),
   transform it (`fourier`), and eliminate (`modes`).
2. Solve the two rows where the halves meet.
3. If the rows were padded to a fast length, correct for it (`padding`).
4. Outwards, in the same blocks: substitute, transform back, and write K.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._problem.inputs import real_array
from .._runtime.compiled import compiled
from .._types import Array
from . import fourier, modes, padding, pixels
from .lengths import padded_length
from .pixels import BOTTOM, TOP, Pairs, Stencils, half_pairs
from .simd import aligned_zeros, row_of

_BLOCK_BYTES = 128 * 1024  # larger blocks leave a 512 kB cache, and smaller ones gain no more
_THREADED_PIXELS = 400_000  # below this, waking a thread costs more than it saves

# The stages of a solve, as bits. It is one compiled call, unless there is other work in between.
_FORM = 1  # f from u. Without it, a caller has packed the block's f
_INWARDS = 2
_JOIN = 4
_OUTWARDS = 8
_PROBE = 16
_CONVOLVE = 32
_DIPOLES = 64


@compiled
def _solve_pairs(
    stages: int,
    u1: Array,
    u2: Array,
    indices: Any,
    weights: Array,
    all_out: Array,
    pairs: Pairs,
    packed: Array,
    scratch: Array,
    steps: Any,
    twiddles: Array,
    tails: Array,
    heads: Array,
    tables: Array,
) -> None:
    """Do steps 1, 2 and 4 for those pairs of rows, in each of the fields that lie end to end."""
    ny = len(tails)
    length = tables.shape[1]
    in_a_block = len(packed)
    blocks = -(-len(pairs) // in_a_block)
    stencils = (indices, weights)
    for top in range(0, len(all_out), ny):
        out = all_out[top : top + ny]
        # Each block is visited twice, in one loop, so that the FFT is compiled once.
        for visit in range(2 * blocks):
            is_inwards = visit < blocks
            if visit == blocks and stages & _JOIN:  # step 2, between the two visits
                modes.join(out, tails, tables, 0.0)
            if not stages & (_INWARDS if is_inwards else _OUTWARDS):
                continue
            first = in_a_block * (visit if is_inwards else 2 * blocks - 1 - visit)
            block = pairs[first : first + in_a_block]
            # Fill the FFT's buffer: with f on the way in, and with K's modes on the way out.
            if not is_inwards:
                modes.substitute(out, tails, heads, tables, block, packed)
            elif stages & _FORM:
                for index in range(len(block)):
                    pair = row_of(block, index)
                    pixels.load_pair(u1, u2, top, -1, stencils, pair, length, row_of(packed, index))
            fourier.transform(packed, len(block), scratch, steps, twiddles)
            # Empty it into ``out``: as eliminated modes on the way in, and as K on the way out.
            if is_inwards:
                modes.eliminate(out, tails, heads, tables, block, packed)
            else:
                pixels.unload(packed, block, length, out)


@compiled
def _correct_pairs(
    stages: int,
    out: Array,
    pairs: Pairs,
    layer: Array,
    kernel: Array,
    tails: Array,
    heads: Array,
    tables: Array,
) -> None:
    """Step 3, and step 2 again. It stands apart, so that only padded rows compile it."""
    jumps = row_of(layer, padding.JUMPS)
    means = row_of(layer, padding.MEANS)
    strengths = row_of(layer, padding.STRENGTHS)
    if stages & _PROBE:  # how K would jump across the cut, in each row
        modes.probe_cut(out, tails, heads, tables, pairs, jumps, means)
    if stages & _CONVOLVE:  # the dipoles that cancel the flux of those jumps
        padding.convolve(jumps, len(out), row_of(kernel, 0), strengths)
    if stages & _DIPOLES:  # add them to the source
        modes.add_dipoles(out, tails, heads, tables, pairs, strengths)
    if stages & _JOIN:
        total = 0.0
        for row in range(len(out)):
            total += means[row]
        modes.join(out, tails, tables, total)


class _HelperThread(NamedTuple):
    """The second thread, and the process that it is in. A fork keeps no threads."""

    process: int
    pool: ThreadPoolExecutor


class _ThreadWork:
    """The pairs of rows of one thread, in blocks, with the FFT's buffer and plan."""

    def __init__(self, pairs: Pairs, length: int, dtype: np.dtype[Any]) -> None:
        self.pairs = pairs
        most = max(1, min(len(pairs), _BLOCK_BYTES // (2 * length * dtype.itemsize)))
        most += -most % fourier.rows_at_once(dtype)
        self.packed = aligned_zeros((most, 2 * (length + fourier.GAP)), dtype)
        self.blocks = [pairs[first : first + most] for first in range(0, len(pairs), most)]
        self.buffers = (self.packed, *fourier.workspace(length, dtype))


class Poisson:
    """A Poisson solver for a rectangle, by a cosine transform along x and elimination along y.

    It is for one shape and aspect a. Not for two callers at once.
    """

    @np.errstate(under="ignore")  # the high modes die away within a few rows
    def __init__(
        self, shape: tuple[int, int], aspect: float, dtype: np.dtype[Any], threads: int
    ) -> None:
        ny, nx = shape
        length, _ = padded_length(nx)
        top_rows = (ny + 1) // 2
        self._rows = ny
        self._length = length
        self._helper: _HelperThread | None = None

        # What elimination needs of each mode. ``tails`` has the modes that ``out`` has no room for.
        t = modes.decay_rates(modes.mode_order(length), length, aspect)
        tables = aligned_zeros((modes.TABLE_ROWS, length), dtype)
        modes.fill_tables(tables, top_rows, ny - top_rows, t)
        tails = aligned_zeros((ny, length - nx // modes.SPLIT_STEP * modes.SPLIT_STEP), dtype)
        heads, starts = modes.pivot_heads(top_rows, t, dtype)

        # One share of the work for each half, or one for both.
        halves = [
            half_pairs(TOP, ny, top_rows, starts),
            half_pairs(BOTTOM, ny, ny - top_rows, starts),
        ]
        if threads == 1 or ny * nx < _THREADED_PIXELS:
            halves = [np.concatenate(halves)]
        self._shares = [_ThreadWork(pairs, length, dtype) for pairs in halves]

        self._state: tuple[Any, ...] = (tails, heads, tables)
        nothing = np.empty((0, 0), dtype)
        no_u = real_array("u", nothing, dtype)  # read-only, as the loops are compiled for
        self._no_field: tuple[Any, ...] = (no_u, no_u, np.empty((0, 0), np.intp), nothing)
        self._cut = padding.DipoleLayer(ny, nx, length, aspect, dtype) if length > nx else None
        if self._cut is not None:
            tables[modes.DIPOLE], tables[modes.WINDOW] = padding.cut_vectors(nx, length)

    def solve_fields(self, u1: Array, u2: Array, stencils: Stencils, out: Array) -> None:
        """Fill ``out`` with the zero-mean K. Each array has one field, or several end to end."""
        if len(self._shares) == 1 and self._cut is None:
            everything = _FORM | _INWARDS | _JOIN | _OUTWARDS
            self._run(everything, (u1, u2, *stencils), out, self._shares[0])
            return
        if len(out) == self._rows:  # to slice would cost a small field several percent
            self._solve_in_steps((u1, u2, *stencils), out)
            return
        for top in range(0, len(out), self._rows):
            rows = slice(top, top + self._rows)
            self._solve_in_steps((u1[rows], u2[rows], *stencils), out[rows])

    def _solve_in_steps(self, field: tuple[Any, ...], out: Array) -> None:
        """One field, where a cut or a second thread breaks the one compiled call into several."""
        first = self._shares[0]
        if len(self._shares) == 1:
            self._run(_FORM | _INWARDS | _JOIN, field, out, first)
            self._correct(out)
            self._run(_OUTWARDS, field, out, first)
            return
        self._on_shares(partial(self._run, _FORM | _INWARDS, field, out))
        self._run(_JOIN, field, out, first)
        self._correct(out)
        self._on_shares(partial(self._run, _OUTWARDS, field, out))

    def solve_source(self, source: Array, out: Array) -> None:
        """The same for one given f."""
        self.solve_streamed(partial(pixels.load_source, source), out)

    def solve_streamed(
        self,
        load: Callable[[Pairs, int, Array], None],
        out: Array,
        finish: Callable[[Pairs], None] = lambda block: None,
    ) -> None:
        """Solve for a source that the caller supplies block by block.

        ``load(block, length, packed)`` packs a block's f, as `pixels.load_pair` does.

        ``finish(block)`` may change a block's rows of ``out`` while they are still in cache.
        """

        def inwards(share: _ThreadWork) -> None:
            for block in share.blocks:
                load(block, self._length, share.packed)
                self._run(_INWARDS, self._no_field, out, share, block)

        def outwards(share: _ThreadWork) -> None:
            for block in reversed(share.blocks):
                self._run(_OUTWARDS, self._no_field, out, share, block)
                finish(block)

        self._on_shares(inwards)
        self._run(_JOIN, self._no_field, out, self._shares[0])
        self._correct(out)
        self._on_shares(outwards)

    def _run(
        self,
        stages: int,
        field: tuple[Any, ...],
        out: Array,
        share: _ThreadWork,
        block: Pairs | None = None,
    ) -> None:
        pairs = share.pairs if block is None else block
        arguments: tuple[Any, ...] = (*field, out, pairs, *share.buffers, *self._state)
        _solve_pairs(stages, *arguments)

    def _correct(self, out: Array) -> None:
        """Step 3, in one compiled call if nothing has to happen between its stages."""
        cut = self._cut
        if cut is None:
            return

        def run(stages: int, share: _ThreadWork) -> None:
            _correct_pairs(stages, out, share.pairs, cut.layer, cut.kernel, *self._state)

        first = self._shares[0]
        if len(self._shares) == 1 and cut.kernel.size:
            run(_PROBE | _CONVOLVE | _DIPOLES | _JOIN, first)
            return
        self._on_shares(partial(run, _PROBE))
        if cut.kernel.size:
            run(_CONVOLVE, first)
        else:
            cut.by_fft()
        self._on_shares(partial(run, _DIPOLES))
        run(_JOIN, first)

    def _on_shares(self, step: Callable[[_ThreadWork], None]) -> None:
        if len(self._shares) == 1:
            step(self._shares[0])
            return
        if self._helper is None or self._helper.process != os.getpid():
            self._helper = _HelperThread(os.getpid(), ThreadPoolExecutor(1))
        bottom = self._helper.pool.submit(step, self._shares[1])
        try:
            step(self._shares[0])
        finally:
            bottom.result()  # wait, even on an interrupt: the next call reuses the buffers
