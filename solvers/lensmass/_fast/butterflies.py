"""The straight-line steps of `fourier`, written out as LLVM vector instructions.

Every value is a *cell* of four complex numbers, held as one vector of real parts and one of
imaginary parts, so that arithmetic needs no shuffles. Where a register has room for more than four
numbers, the same cell of several rows shares a vector.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

WIDTH = 4
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
REGISTER_BITS = 512 if "+avx512f" in _FEATURES.split(",") else 256


def rows_in_a_vector(bits: int) -> int:
    """Return how many rows fill a vector, for numbers of so many bits."""
    return REGISTER_BITS // (WIDTH * bits)


@intrinsic  # type: ignore[untyped-decorator]
def lanes_of(typing: Any, pointer: Any) -> Any:
    """The numbers in a vector of cells, as a constant."""
    lanes = WIDTH * rows_in_a_vector(pointer.dtype.bitwidth)
    return types.intp(pointer), lambda context, *_: context.get_constant(types.intp, lanes)


@dataclass(frozen=True)
class _Real:
    """A vector, on which Python's operators emit instructions."""

    builder: Any
    value: Any

    def _apply(self, instruction: str, other: "_Real | float") -> "_Real":
        kind = self.value.type
        if isinstance(other, _Real):
            right = other.value
        else:
            right = kind([other] * kind.count)
        emit = getattr(self.builder, instruction)
        return _Real(self.builder, emit(self.value, right, flags=("contract",)))

    def __add__(self, other: "_Real") -> "_Real":
        return self._apply("fadd", other)

    def __sub__(self, other: "_Real") -> "_Real":
        return self._apply("fsub", other)

    def __mul__(self, other: "_Real | float") -> "_Real":
        return self._apply("fmul", other)

    def shuffled(self, other: "_Real", order: Sequence[int]) -> "_Real":
        lanes = ir.VectorType(ir.IntType(32), len(order))(list(order))
        return _Real(self.builder, self.builder.shuffle_vector(self.value, other.value, lanes))

    def mixed(self, other: "_Real", order: Sequence[int]) -> "_Real":
        """Shuffle each row's cell alike. Lanes 0 to 3 are of this cell, and 4 to 7 of the other."""
        count = self.value.type.count
        within = [lane % WIDTH + lane // WIDTH * count for lane in order]
        return self.shuffled(
            other, [row + lane for row in range(0, count, WIDTH) for lane in within]
        )


_Complex = tuple[_Real, _Real]


@dataclass(frozen=True)
class _Cells:
    """A block of vectors in memory that one butterfly of the FFT reads or writes.

    Vectors of cells of so many ``rows``, ``stride`` numbers apart.

    Imaginary parts are ``gap`` after real ones.
    """

    builder: Any
    rows: int
    pointer: Any
    stride: Any
    gap: Any

    def _place(self, index: int, gaps: int, lanes: int) -> Any:
        builder = self.builder
        number = self.stride.type
        offset = builder.add(
            builder.mul(self.stride, number(index)), builder.mul(self.gap, number(gaps))
        )
        kind = ir.VectorType(self.pointer.type.pointee, lanes)
        return builder.bitcast(builder.gep(self.pointer, [offset]), kind.as_pointer())

    def _load(self, index: int, gaps: int, lanes: int) -> _Real:
        return _Real(self.builder, self.builder.load(self._place(index, gaps, lanes), align=1))

    def __getitem__(self, index: int) -> _Complex:
        re, im = (self._load(index, part, WIDTH * self.rows) for part in (0, 1))
        return re, im

    def __setitem__(self, index: int, z: _Complex) -> None:
        for part in (0, 1):
            self.builder.store(z[part].value, self._place(index, part, WIDTH * self.rows), align=1)

    def repeated(self, index: int, lanes: int) -> _Complex:
        """The first few numbers at that place, over and over: a twiddle, or a cell of them."""
        order = [*range(lanes)] * (WIDTH * self.rows // lanes)
        re, im = (self._load(index, part, lanes) for part in (0, 1))
        return re.shuffled(re, order), im.shuffled(im, order)


class _RowCells(_Cells):
    """The same, where each row has its own place: two gaps after the one before it."""

    def __getitem__(self, index: int) -> _Complex:
        parts = []
        for part in (0, 1):
            pieces = [self._load(index, 2 * row + part, WIDTH) for row in range(self.rows)]
            while len(pieces) > 1:
                both = range(2 * pieces[0].value.type.count)
                pieces = [
                    a.shuffled(b, both) for a, b in zip(pieces[::2], pieces[1::2], strict=True)
                ]
            parts += pieces
        return parts[0], parts[1]

    def __setitem__(self, index: int, z: _Complex) -> None:
        for row in range(self.rows):
            for part in (0, 1):
                piece = z[part].shuffled(z[part], range(WIDTH * row, WIDTH * (row + 1)))
                self.builder.store(piece.value, self._place(index, 2 * row + part, WIDTH), align=1)


def _rotated(z: _Complex, re: _Real | float, im: _Real | float) -> _Complex:
    return z[0] * re - z[1] * im, z[0] * im + z[1] * re


def _prime_transform(x: list[_Complex]) -> list[_Complex]:
    """Terms j and n - j share their cosines and sines, and so do results k and n - k."""
    n = len(x)
    result = [x[0]] * len(x)
    pairs = [(j, x[j], x[n - j]) for j in range(1, n // 2 + 1)]
    sums = [(j, a[0] + b[0], a[1] + b[1]) for j, a, b in pairs]
    gaps = [(j, a[0] - b[0], a[1] - b[1]) for j, a, b in pairs]
    for _, re, im in sums:
        result[0] = result[0][0] + re, result[0][1] + im
    for k in range(1, n // 2 + 1):
        angle = 2 * math.pi * k / n
        even = [
            sum((z[part] * math.cos(j * angle) for j, *z in sums), x[0][part]) for part in (0, 1)
        ]
        terms = [[z[part] * math.sin(j * angle) for j, *z in gaps] for part in (0, 1)]
        odd = [sum(rest, first) for first, *rest in terms]
        result[k] = even[0] + odd[1], even[1] - odd[0]
        result[n - k] = even[0] - odd[1], even[1] + odd[0]
    return result


def _transform(x: list[_Complex]) -> list[_Complex]:
    """The forward discrete Fourier transform of a few values.

    If a and b are those of the even and the odd terms, results k and k + n/2 are
    a_k + w b_k and a_k - w b_k, with w = exp(-2 pi i k / n).
    """
    if (n := len(x)) % 2:
        return _prime_transform(x)
    low = []
    high = []
    for k, (a, b) in enumerate(zip(_transform(x[::2]), _transform(x[1::2]), strict=True)):
        if 4 * k == n:  # times -i
            low.append((a[0] + b[1], a[1] - b[0]))
            high.append((a[0] - b[1], a[1] + b[0]))
        else:
            turn = cmath.exp(-2j * math.pi * k / n)
            re, im = _rotated(b, turn.real, turn.imag) if k > 0 else b
            low.append((a[0] + re, a[1] + im))
            high.append((a[0] - re, a[1] - im))
    return low + high


def _step(
    body: Callable[[_Cells, _Cells, _Cells], None],
    reads: type[_Cells] = _Cells,
    writes: type[_Cells] = _Cells,
) -> Any:
    """Make ``f(source, target, twiddles)``, each of which is a pointer, a stride and a gap."""

    def define(typing: Any, source: Any, target: Any, twiddles: Any) -> Any:
        rows = rows_in_a_vector(source[0].dtype.bitwidth)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kinds: list[type[_Cells]] = [reads, writes, _Cells]
            places = zip(kinds, args, strict=True)
            body(*(kind(builder, rows, *cgutils.unpack_tuple(builder, at)) for kind, at in places))
            return context.get_dummy_value()

        cells = types.Tuple((source[0], types.intp, types.intp))
        return types.none(cells, cells, cells), emit

    return intrinsic(define)


def butterfly(radix: int, twiddled: bool, from_rows: bool = False) -> Any:
    """Transform ``radix`` cells, lane by lane, and turn result k by twiddle k - 1."""

    def body(source: _Cells, target: _Cells, twiddles: _Cells) -> None:
        for k, z in enumerate(_transform([source[j] for j in range(radix)])):
            if twiddled and k > 0:
                z = _rotated(z, *twiddles.repeated(k - 1, lanes=1))
            target[k] = z

    return _step(body, reads=_RowCells if from_rows else _Cells)


def _transposed(cells: Sequence[_Real]) -> list[_Real]:
    a, b, c, d = (
        cells[k].mixed(cells[k + 1], (j, j + 4, j + 2, j + 6)) for k in (0, 2) for j in (0, 1)
    )
    return [p.mixed(q, (j, j + 1, j + 4, j + 5)) for j in (0, 2) for p, q in ((a, c), (b, d))]


def _across_lanes(source: _Cells, target: _Cells, twiddles: _Cells) -> None:
    """Turn the lanes of four cells, by three cells of twiddles, and transform across them."""
    re, im = map(_transposed, zip(*(source[j] for j in range(WIDTH)), strict=True))
    turned = [_rotated((re[j], im[j]), *twiddles.repeated(j - 1, WIDTH)) for j in range(1, WIDTH)]
    for k, z in enumerate(_transform([(re[0], im[0]), *turned])):
        target[k] = z


across_lanes = _step(_across_lanes, writes=_RowCells)
