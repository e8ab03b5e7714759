"""The straight-line steps of `fourier`, written out as LLVM vector instructions.

Every value is a *cell* of four complex numbers, held as one vector of real parts and one of
imaginary parts, so that arithmetic needs no shuffles.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 4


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
        lanes = ir.VectorType(ir.IntType(32), 4)(list(order))
        return _Real(self.builder, self.builder.shuffle_vector(self.value, other.value, lanes))


_Complex = tuple[_Real, _Real]


@dataclass(frozen=True)
class _Cells:
    """Cells in memory, ``stride`` numbers apart. Imaginary parts are ``gap`` after real ones."""

    builder: Any
    pointer: Any
    stride: Any
    gap: Any

    def _places(self, index: int) -> list[Any]:
        builder = self.builder
        kind = ir.VectorType(self.pointer.type.pointee, WIDTH)
        real = builder.gep(self.pointer, [builder.mul(self.stride, self.stride.type(index))])
        return [
            builder.bitcast(p, kind.as_pointer()) for p in (real, builder.gep(real, [self.gap]))
        ]

    def __getitem__(self, index: int) -> _Complex:
        re, im = (_Real(self.builder, self.builder.load(p, align=1)) for p in self._places(index))
        return re, im

    def __setitem__(self, index: int, z: _Complex) -> None:
        for part, place in zip(z, self._places(index), strict=True):
            self.builder.store(part.value, place, align=1)

    def spread(self, index: int) -> _Complex:
        """The first number of a cell, in every lane."""
        re, im = (part.shuffled(part, [0] * WIDTH) for part in self[index])
        return re, im


def _times(z: _Complex, re: _Real | float, im: _Real | float) -> _Complex:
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
    """The forward discrete Fourier transform of a few values."""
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
            re, im = b
            if k > 0:
                re, im = _times(b, turn.real, turn.imag)
            low.append((a[0] + re, a[1] + im))
            high.append((a[0] - re, a[1] - im))
    return low + high


def _step(body: Callable[[_Cells, _Cells, _Cells], None]) -> Any:
    """Make ``f(source, target, twiddles)``, each of which is a pointer, a stride and a gap."""

    def define(typing: Any, source: Any, target: Any, twiddles: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            body(*(_Cells(builder, *cgutils.unpack_tuple(builder, each)) for each in args))
            return context.get_dummy_value()

        cells = types.Tuple((source[0], types.intp, types.intp))
        return types.none(cells, cells, cells), emit

    return intrinsic(define)


def butterfly(radix: int, twiddled: bool) -> Any:
    """Transform ``radix`` cells, lane by lane, and turn result k by twiddle k - 1."""

    def body(source: _Cells, target: _Cells, twiddles: _Cells) -> None:
        for k, z in enumerate(_transform([source[j] for j in range(radix)])):
            if twiddled and k > 0:
                z = _times(z, *twiddles.spread(k - 1))
            target[k] = z

    return _step(body)


def _transposed(rows: Sequence[_Real]) -> list[_Real]:
    a, b, c, d = (
        rows[k].shuffled(rows[k + 1], (j, j + 4, j + 2, j + 6)) for k in (0, 2) for j in (0, 1)
    )
    return [p.shuffled(q, (j, j + 1, j + 4, j + 5)) for j in (0, 2) for p, q in ((a, c), (b, d))]


@_step
def across_lanes(source: _Cells, target: _Cells, twiddles: _Cells) -> None:
    """Turn the lanes of four cells, by three cells of twiddles, and transform across them."""
    re, im = map(_transposed, zip(*(source[j] for j in range(WIDTH)), strict=True))
    turned = [_times((re[j], im[j]), *twiddles[j - 1]) for j in range(1, WIDTH)]
    for k, z in enumerate(_transform([(re[0], im[0]), *turned])):
        target[k] = z
