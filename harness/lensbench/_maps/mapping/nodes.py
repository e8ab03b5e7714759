"""The coarsest grid that resolves the window, on which the noise is drawn."""

from typing import Any

import numpy as np
from scipy import sparse

from lensbench._types import Array, Shape

from .gridded import Gridded

_NODES_PER_WIDTH = 1.5
_FEWEST_NODES = 12  # along an axis
_WINDOW_REACH = 3.8  # in widths


def _window_matrix(nodes: Array, cells: Array, width: float) -> Any:
    offsets = (nodes[:, None] - cells) / width
    heights = np.exp(-(offsets**2) / 2) * (abs(offsets) < _WINDOW_REACH)
    return sparse.csr_array(heights, dtype=np.float32)


def _interpolated(values: Any, places: Array, axis: int) -> Array:
    """Linearly along one axis of a map. Beyond the ends, the nearest value holds."""
    last = values.shape[axis] - 1
    places = np.clip(places, 0, last)
    below = np.minimum(places.astype(np.intp), last - 1)
    share = np.expand_dims(places - below, 1 - axis).astype(np.result_type(values, np.float32))
    result: Array = values.take(below, axis) * (1 - share)
    result += values.take(below + 1, axis) * share
    return result


class Nodes:
    """Samples are summed in cells, and the window carries those sums to the nodes.

    The nodes of a finite-field map run from its first pixel to its last, since its edge matters.
    Kaiser-Squires works on the cells themselves.

    Attributes
    ----------
    steps, cell_pitch, cell_centres
        In the map's pixels, along y and along x.
    widths
        The window's sigma, in nodes.
    """

    def __init__(self, gridded: Gridded, by_fourier: bool) -> None:
        pixels = np.array(gridded.mask.shape)
        wanted = np.ceil(pixels * _NODES_PER_WIDTH / gridded.widths).astype(int) + 1
        counts = np.minimum(np.maximum(wanted, _FEWEST_NODES), pixels)
        cells = counts
        if not by_fourier:  # a window that is narrower than a pixel needs smaller cells
            cells = np.maximum(wanted, counts)
        pitch = pixels / cells
        self.shape: Shape = int(counts[0]), int(counts[1])
        self.cells: Shape = int(cells[0]), int(cells[1])
        self.cell_pitch = float(pitch[0]), float(pitch[1])
        self.cell_centres = [(np.arange(cells[axis]) + 0.5) * pitch[axis] for axis in (0, 1)]

        self._pixels = pixels
        self._places = self.cell_centres
        if not by_fourier:
            self._places = [np.linspace(0.5, pixels[axis] - 0.5, counts[axis]) for axis in (0, 1)]
        self.steps = np.array([places[1] - places[0] for places in self._places])
        self.widths = gridded.widths / self.steps
        self.spacing = float(self.steps[0] * gridded.aspect), float(self.steps[1])
        self._up = _window_matrix(self._places[0], self.cell_centres[0], gridded.widths[0])
        self._across = _window_matrix(self._places[1], self.cell_centres[1], gridded.widths[1])

    def under_window(self, cell_sums: Array) -> Any:
        """For one map, or for a stack with any number of axes before y and x."""
        rows, columns = self.cells
        by_row = np.moveaxis(cell_sums, -2, 0).reshape(rows, -1)
        by_column = (self._up @ by_row).reshape(-1, columns).T
        nodes = (self._across @ by_column).T.reshape(self.shape[0], *cell_sums.shape[:-2], -1)
        return np.moveaxis(nodes, 0, -2)

    def under_squared_window(self, cell_sums: Array) -> Any:
        return self._up.power(2) @ (self._across.power(2) @ cell_sums.T).T

    def sample(self, pixel_values: Any) -> Array:
        rows = _interpolated(pixel_values, self._places[0] - 0.5, axis=0)
        return _interpolated(rows, self._places[1] - 0.5, axis=1).astype(float)

    def at_pixels(self, node_values: Array) -> Array:
        for axis in (1, 0):
            centres = np.arange(self._pixels[axis]) + 0.5
            places = (centres - self._places[axis][0]) / self.steps[axis]
            node_values = _interpolated(node_values, places, axis)
        return node_values
