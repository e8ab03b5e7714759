"""The capacitance matrix method (Buzbee, Dorr, George & Golub 1971): direct, under any mask.

Let L be the Laplacian of a rectangle around the field. It differs from the masked one only by the
*cut edges*, which join a *boundary pixel* inside the mask to a pixel outside. Give B a column for
each of the m boundary pixels: the sum over its cut edges of the edge's weight, at the inner end,
and minus that weight, at the outer end. With W for each column's total weight, the matrix

    L - B W^-1 B^T

is the masked Laplacian inside the mask, and joins nothing there to the outside. So

    K = L^+ (f + B s),    where    C s = B^T L^+ f,    C = W - B^T L^+ B.

A call is two solves on the rectangle, and one with the Cholesky factor of C.

- C needs no solves. By the method of images, L^+ between two edges is a sum of four values from a
  table of second differences of the periodic Green function.
- C is singular. It has a null vector for each connected piece, inside or outside, which is 1 at
  the boundary pixels that belong to that piece or touch it. Their outer products make it definite.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, sparse
from scipy.linalg import blas, cho_solve, cholesky
from scipy.sparse.csgraph import connected_components

from .._errors import TooLargeError
from .._fast.lengths import padded_length
from .._fast.poisson import Poisson
from .._problem.discrete import DiscreteProblem, rule_sum
from .._problem.grid import Grid
from .._problem.options import Options
from .._problem.quadrature import CENTRED, EDGE_RULES, TRAPEZOID
from .._runtime.blas import blas_threads
from .._runtime.compiled import compiled, inlined
from .._types import Array, Mask
from .interface import Effort, Solver

Indices = NDArray[np.intp]

_MOST_BOUNDARY_PIXELS = 8192  # C then takes 540 MB, and some seconds to factorise
_BYTES_PER_PIXEL = 100  # mostly for the tables, during the set-up
_FIELDS_AT_ONCE = 64  # of a stack, whose jumps go through C together
_MOST_WIDENING = 1.1  # the growth in m that is worth a rectangle of a fast width
# Rough nanoseconds, by which `pays_for` chooses between this method and multigrid.
_SAVED_PER_PIXEL = 50
_TABLES_PER_PIXEL = 60
_FILL_PER_ENTRY = 15
_SOLVE_PER_ENTRY = 0.1
_FACTORISING_PER_CUBE = 0.012


def _boundary_pixels(inside: Mask) -> int:
    return int(np.count_nonzero(inside & ~ndimage.binary_erosion(inside, border_value=1)))


def pays_for(grid: Grid, fields: int) -> bool:
    """Say whether so many fields on a masked grid repay the set-up, against multigrid."""
    inside = grid.cropped().inside
    m = _boundary_pixels(inside)
    setup = _TABLES_PER_PIXEL * inside.size + _FILL_PER_ENTRY * m**2 + _FACTORISING_PER_CUBE * m**3
    saved = _SAVED_PER_PIXEL * int(np.count_nonzero(inside)) - _SOLVE_PER_ENTRY * m**2
    return m <= _MOST_BOUNDARY_PIXELS // 2 and fields * saved > setup


def _on_rectangle(inside: Mask) -> Mask:
    """Return the mask on its rectangle, widened to a fast length if that cuts few more edges."""
    extra = padded_length(inside.shape[1])[0] - inside.shape[1]
    widened = np.pad(inside, ((0, 0), (0, extra)))
    is_cheap = _boundary_pixels(widened) <= _MOST_WIDENING * _boundary_pixels(inside)
    return widened if is_cheap else inside


class _Cut(NamedTuple):
    """The cut edges, in the order of their inner ends. Ends are flat indices of the rectangle.

    ``columns`` has the number of each edge's boundary pixel.
    """

    inner: Indices
    outer: Indices
    weights: Array
    columns: Indices


def _cut_edges(inside: Mask, aspect: float) -> _Cut:
    ny, nx = inside.shape
    along_x = np.flatnonzero(np.pad(inside[:, 1:] != inside[:, :-1], ((0, 0), (0, 1))))
    along_y = np.flatnonzero(inside[1:] != inside[:-1])
    first = np.concatenate([along_x, along_y])
    second = np.concatenate([along_x + 1, along_y + nx])
    weights = np.repeat([aspect, 1.0], [len(along_x), len(along_y)])
    starts_inside = inside.reshape(ny * nx)[first]
    inner = np.where(starts_inside, first, second)
    outer = np.where(starts_inside, second, first)
    order = np.argsort(inner, kind="stable")
    columns = np.unique(inner[order], return_inverse=True)[1]
    return _Cut(inner[order], outer[order], weights[order], columns)


def _green_tables(shape: tuple[int, int], aspect: float) -> Array:
    """Return second differences of the Green function P of the doubled, periodic rectangle.

    They are for two edges along x, for one along each axis, and for two along y. An entry is for
    edges whose centres are so many pixels apart, or in the mixed table half a pixel more.
    """
    ny, nx = shape
    along_y, along_x = (4 * np.sin(np.pi / 2 / n * np.arange(n + 1)) ** 2 for n in shape)
    eigenvalues = along_y[:, None] + aspect * along_x
    eigenvalues[0, 0] = np.inf
    green = np.pad(fft.dctn(1 / (4 * ny * nx * eigenvalues), type=1), 1, "reflect")
    tables = np.empty((3, ny + 1, nx + 1))
    tables[0] = -np.diff(green[1:-1], 2, axis=1)
    tables[1] = -np.diff(np.diff(green[1:, 1:], axis=0), axis=1)
    tables[2] = -np.diff(green[:, 1:-1], 2, axis=0)
    return tables


@inlined
def _folded(offset: int, n: int, is_odd: bool) -> tuple[int, int]:
    """Return the entry of a table for an offset in half pixels, and the sign that goes with it."""
    distance = abs(offset)
    is_turned = (offset < 0) != (distance > 2 * n)
    return min(distance, 4 * n - distance) >> 1, -1 if is_odd and is_turned else 1


@compiled
def _subtract_couplings(
    y: Indices,
    x: Indices,
    is_along_y: Indices,
    strengths: Array,
    columns: Indices,
    tables: Array,
    out: Array,
) -> None:
    """Subtract B^T L^+ B from the lower triangle. Edges have their centres in half pixels."""
    ny = tables.shape[1] - 1
    nx = tables.shape[2] - 1
    for edge in range(len(y)):
        for other in range(len(y)):
            if columns[other] > columns[edge]:
                break
            kind = is_along_y[edge] + is_along_y[other]
            row, row_sign = _folded(y[edge] - y[other], ny, kind == 1)
            column, column_sign = _folded(x[edge] - x[other], nx, kind == 1)
            far_row, far_row_sign = _folded(y[edge] + y[other], ny, kind == 1)
            far_column, far_column_sign = _folded(x[edge] + x[other], nx, kind == 1)
            # A mirror across an edge's own direction reverses it.
            far_row_sign *= 1 - 2 * is_along_y[other]
            far_column_sign *= 2 * is_along_y[other] - 1
            near = column_sign * tables[kind, row, column]
            near += far_column_sign * tables[kind, row, far_column]
            far = column_sign * tables[kind, far_row, column]
            far += far_column_sign * tables[kind, far_row, far_column]
            coupling = row_sign * near + far_row_sign * far
            out[columns[edge], columns[other]] -= strengths[edge] * strengths[other] * coupling


def _pieces(inside: Mask, cut: _Cut, m: int) -> list[Indices]:
    """Return the piece inside that each boundary pixel is in, and the one outside next to it.

    Pieces outside count as one if a boundary pixel touches both.
    """
    first_edges = np.searchsorted(cut.columns, np.arange(m))
    regions = ndimage.label(inside)[0].ravel()[cut.inner[first_edges]]
    gaps = ndimage.label(~inside)[0].ravel()[cut.outer]
    size = gaps.max() + 1
    links = sparse.coo_array(
        (np.ones(len(gaps)), (gaps, gaps[first_edges][cut.columns])), (size, size)
    )
    return [regions, connected_components(links, directed=False)[1][gaps[first_edges]]]


@compiled
def _add_outer_products(pieces: Indices, shares: Array, out: Array) -> None:
    for row in range(len(pieces)):
        for column in range(row + 1):
            out[row, column] += shares[row] * (pieces[row] == pieces[column])


def _capacitance_factor(inside: Mask, cut: _Cut, aspect: float) -> Array:
    """Return the upper Cholesky factor of C, in Fortran's order."""
    totals = np.bincount(cut.columns, cut.weights)
    matrix = np.diag(totals).astype(float, copy=False)
    (inner_y, outer_y), (inner_x, outer_x) = np.divmod([cut.inner, cut.outer], inside.shape[1])
    y, x = inner_y + outer_y + 1, inner_x + outer_x + 1
    is_along_y = (inner_y != outer_y).astype(np.intp)
    strengths: Any = np.sign(cut.outer - cut.inner) * cut.weights
    tables = _green_tables(inside.shape, aspect)
    _subtract_couplings(y, x, is_along_y, strengths, cut.columns, tables, matrix)
    for pieces in _pieces(inside, cut, len(totals)):
        shares: Any = totals.min() / np.bincount(pieces)[pieces]
        _add_outer_products(pieces.astype(np.intp), shares, matrix)
    factor: Array = cholesky(matrix.T, overwrite_a=True, check_finite=False)
    return factor


class _SourcePlan(NamedTuple):
    """The plan for forming the source f on the rectangle.

    Pixels in ``runs`` have the usual stencil, and the ``others`` do not.

    Each run is a start and a stop. Both are flat indices of the grid, and each has its ``targets``
    in the rectangle.
    """

    runs: Indices
    run_targets: Indices
    others: Indices
    other_targets: Indices


def _source_plan(problem: DiscreteProblem, order: int, width: int) -> _SourcePlan:
    grid = problem.grid
    usual_rule = CENTRED if order == 4 else TRAPEZOID
    is_usual = (problem.rules_x == usual_rule) & (problem.rules_y == usual_rule)
    is_usual[:, 1:] &= problem.rules_x[:, :-1] == usual_rule
    is_usual[1:] &= problem.rules_y[:-1] == usual_rule
    is_usual[:, 0] = is_usual[0] = False
    runs = np.flatnonzero(np.diff(is_usual.ravel(), append=False)).reshape(-1, 2) + 1
    others = np.flatnonzero(grid.inside & ~is_usual)
    rows, columns = grid.box()

    def targets(pixels: Indices) -> Indices:
        y, x = np.divmod(pixels, grid.nx)
        places: Indices = (y - rows.start) * width + x - columns.start
        return places

    return _SourcePlan(runs, targets(runs[:, 0]), others, targets(others))


@compiled
def _add_divergence(
    u: Array, rules: Any, table: Any, stride: int, is_fourth_order: bool, plan: Any, out: Array
) -> None:
    """Add the part of f that comes from one component of u, whose axis has this ``stride``."""
    runs, run_targets, others, other_targets = plan
    weights = table[0]
    # Each pixel gets the integral that arrives, less the one that leaves.
    far = weights[CENTRED, 0] if is_fourth_order else 0.0
    near = weights[CENTRED, 1] - far if is_fourth_order else weights[TRAPEZOID, 0]
    reach = 2 * stride if is_fourth_order else stride
    for run in range(len(runs)):
        before = u[runs[run, 0] - stride :]
        after = u[runs[run, 0] + stride :]
        far_before = u[runs[run, 0] - reach :]
        far_after = u[runs[run, 0] + reach :]
        target = out[run_targets[run] :]
        for step in range(runs[run, 1] - runs[run, 0]):
            total = near * (before[step] - after[step]) + far * (far_before[step] - far_after[step])
            target[step] += total
    for index in range(len(others)):
        pixel = others[index]
        total = 0 * u[pixel] - rule_sum(u, pixel, rules[pixel], table, stride)  # a NaN must show
        if pixel >= stride:
            total += rule_sum(u, pixel - stride, rules[pixel - stride], table, stride)
        out[other_targets[index]] += total


class CapacitanceSolver(Solver):
    """A direct solver for masks: slow to set up, and the fastest for many fields on one mask."""

    _OPTIONS = Solver._OPTIONS | {"order", "tol"}
    _GAINS_BY_CROPPING = False  # it reads the mask's bounding box in place
    _CHECKS_FIRST = False
    _MOST_CONTRAST = 1e6  # it is direct, so only rounding is amplified
    _fields_at_once = _FIELDS_AT_ONCE

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._box = grid.box()
        self._reserve(_BYTES_PER_PIXEL)
        inside = _on_rectangle(grid.inside[self._box])
        m = _boundary_pixels(inside)
        if m > _MOST_BOUNDARY_PIXELS:
            raise TooLargeError(
                f"The mask's outline has {m} pixels, and capacitance takes at most "
                f"{_MOST_BOUNDARY_PIXELS}. Use multigrid."
            )
        self._reserve(_BYTES_PER_PIXEL + 8 * m**2 / (grid.ny * grid.nx))

        self._problem = DiscreteProblem(grid, options.order)
        self._source_plan = tuple(_source_plan(self._problem, options.order, inside.shape[1]))
        self._poisson = Poisson(inside.shape, grid.aspect, np.dtype(float), options.threads)
        self._source, self._values = np.empty((2, *inside.shape))
        self._cut = _cut_edges(inside, grid.aspect)
        if m:
            with blas_threads(options.threads):
                self._factor = _capacitance_factor(inside, self._cut, grid.aspect)

    def _form_source(self, u1: Array, u2: Array) -> None:
        grid = self._grid
        self._source.fill(0)
        for u, rules, factor, stride in (
            (u1, self._problem.rules_x, grid.aspect * grid.dx, 1),
            (u2, self._problem.rules_y, grid.dy, grid.nx),
        ):
            table = EDGE_RULES.weights * factor, EDGE_RULES.first, EDGE_RULES.points
            is_fourth_order = self._options.order == 4
            _add_divergence(
                u.ravel(),
                rules.ravel(),
                table,
                stride,
                is_fourth_order,
                self._source_plan,
                self._source.ravel(),
            )

    def _jumps(self, u1: Array, u2: Array) -> Array:
        """Return B^T L^+ f: the flow across the cut, if the field were the whole rectangle."""
        cut = self._cut
        self._form_source(u1, u2)
        self._poisson.solve_source(self._source, self._values)
        values = self._values.ravel()
        flows = cut.weights * (values[cut.inner] - values[cut.outer])
        return np.asarray(np.bincount(cut.columns, flows), float)

    def _strengths(self, jumps: list[Array]) -> Array:
        """Solve C s = jumps for each field."""
        if len(jumps) == 1:  # LAPACK's routine for many is slower on one
            halfway = blas.dtrsv(self._factor, jumps[0], trans=1)
            return np.asarray(blas.dtrsv(self._factor, halfway))[None]
        with blas_threads(self._options.threads):
            return np.asarray(
                cho_solve((self._factor, False), np.transpose(jumps), check_finite=False)
            ).T

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        cut = self._cut
        u1, u2, out = (array.reshape(-1, *self._grid.shape) for array in (u1, u2, out))
        has_cut = len(cut.inner) > 0
        if has_cut:
            strengths = self._strengths([self._jumps(*field) for field in zip(u1, u2, strict=True)])
        for index in range(len(out)):
            if len(out) > 1 or not has_cut:  # or else its source is still there
                self._form_source(u1[index], u2[index])
            if has_cut:
                flows = cut.weights * strengths[index, cut.columns]
                np.add.at(self._source.ravel(), cut.inner, flows)
                np.subtract.at(self._source.ravel(), cut.outer, flows)
            self._poisson.solve_source(self._source, self._values)
            self._write(out[index])
        return None

    def _write(self, out: Array) -> None:
        """Copy the solution from the rectangle, with zero mean in each region and NaN outside."""
        values = out if out.dtype == float else np.empty(out.shape)
        box = values[self._box]
        box[:] = self._values[:, : box.shape[1]]
        self._problem.regions.centre(values, np.nan)
        if values is not out:
            out[:] = values
