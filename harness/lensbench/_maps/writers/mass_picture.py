"""Draw a mass map: kappa, its S/N, the B-mode, and the shear around the main peak."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke

from lensbench._output import style
from lensbench._types import Array

from .panels import show_map
from .picture_records import Circle, Picture, ProfilePanel

_KAPPA = "\N{GREEK SMALL LETTER KAPPA}"  # mathtext would be slow to start
_OUTLINE = [withStroke(linewidth=2, foreground="black")]
_B_MODE_LIMIT = 4.0  # in S/N. It is fixed, so that a strong peak cannot make the B-mode look clean
# In inches:
_PANEL = 3.6
_LEFT = 0.95
_COLUMN = 5.4
_ROW_GAP = 0.9
_LINE = 0.19  # of text in the margin
_CHARACTERS = 135  # in such a line


def _draw_circle(axes: Any, circle: Circle, aspect: float, **look: Any) -> None:
    width = 2 * circle.radius
    outline = Ellipse((circle.x, circle.y), width, width / aspect, fc="none", ec="white", **look)
    axes.add_artist(outline).set(path_effects=_OUTLINE, zorder=3)


def _annotate_kappa(axes: Any, picture: Picture, extent: Any) -> None:
    ny, nx = picture.shape
    if picture.levels and picture.snr is not None:
        look = {"colors": "white", "linewidths": 0.7}
        axes.contour(picture.snr, picture.levels, origin="lower", extent=extent, **look)
    lettering = {"color": "white", "fontsize": 8, "path_effects": _OUTLINE}
    for rank, place in enumerate(picture.peaks, 1):
        axes.plot(*place, "+", color="red", markersize=5, scalex=False, scaley=False)
        axes.annotate(str(rank), place, (5, 4), textcoords="offset points", **lettering)
    for aperture in picture.apertures:
        _draw_circle(axes, aperture, picture.aspect, linestyle="--")
    if window := picture.window:
        corner = Circle(0.03 * nx + window, 0.03 * ny + window / picture.aspect, window)
        _draw_circle(axes, corner, picture.aspect)

    bar = picture.scale_bar
    right = 0.95 * nx - 0.5
    height = 0.05 * ny - 0.5
    line = {"color": "white", "path_effects": [withStroke(linewidth=3.5, foreground="black")]}
    axes.plot([right - bar.length, right], [height] * 2, scalex=False, scaley=False, **line)
    middle = (right - bar.length / 2, height)
    axes.annotate(bar.label, middle, (0, 4), textcoords="offset points", ha="center", **lettering)


def _draw_profile(axes: Any, profile: ProfilePanel) -> None:
    axes.axhline(0, color="0.8", linewidth=0.8)
    look = {"markersize": 4, "elinewidth": 0.8, "yerr": profile.error}
    axes.errorbar(
        profile.radius, profile.tangential, fmt="o", color=style.BLUE, label="tangential", **look
    )
    beside = 1.03 * profile.radius  # so that the error bars do not hide each other
    axes.errorbar(beside, profile.cross, fmt="x", color=style.GREY, label="cross", **look)
    if profile.model is not None:
        axes.plot(profile.radius, profile.model, color=style.VERMILION, label="NFW fit")
    axes.set(xscale="log", xlabel=f"radius ({profile.unit})", ylabel="reduced shear")
    axes.set_title(profile.title, fontsize=10, y=1)
    style.plain_ticks(axes.xaxis, 6)
    axes.legend(loc="upper right", fontsize=8, frameon=False)


def _margin(picture: Picture) -> list[tuple[str, str]]:
    """Lines of text, each with its colour."""
    lines = [(line, "black") for line in picture.masses]
    lines += [(line, "black") for line in textwrap.wrap(picture.key, _CHARACTERS)]
    for warning in picture.warnings:
        wrapped = textwrap.wrap(f"Warning: {warning}", _CHARACTERS)
        lines += [(style.literal(line, 2 * _CHARACTERS), style.VERMILION) for line in wrapped]
    return lines


class _Page:
    """Panels in two columns. They are placed by hand, since automatic layout would draw twice."""

    def __init__(self, picture: Picture, panel_count: int) -> None:
        self._picture = picture
        ny, nx = picture.shape
        self.extent = (-0.5, nx - 0.5, -0.5, ny - 0.5)
        self._panel_height = _PANEL * min(max(picture.aspect * ny / nx, 0.4), 1.3)
        margin = _margin(picture)
        rows = (panel_count + 1) // 2
        self._width = 2 * _COLUMN + 0.2
        self._height = 0.5 + rows * (self._panel_height + _ROW_GAP) + _LINE * len(margin)
        self._used = 0
        self.figure = style.new_figure(self._width, self._height, automatic_layout=False)
        title = style.literal(picture.source) + picture.after_source
        self.figure.text(0.5, 1 - 0.25 / self._height, title, size=11, ha="center")
        for number, (line, colour) in enumerate(reversed(margin)):
            up = (0.1 + _LINE * number) / self._height
            self.figure.text(_LEFT / self._width, up, line, size=9, color=colour)

    def next_panel(self) -> Any:
        row, column = divmod(self._used, 2)
        self._used += 1
        left = _LEFT + column * _COLUMN
        bottom = self._height - 0.65 - row * _ROW_GAP - (row + 1) * self._panel_height
        box = np.array([left, bottom, _PANEL, self._panel_height])
        return self.figure.add_axes(tuple(box / np.tile([self._width, self._height], 2)))

    def add_map(self, values: Array, title: str, label: str, **scale: Any) -> Any:
        picture = self._picture
        axes = self.next_panel()
        show_map(axes, values, title, label, extent=self.extent, aspect=picture.aspect, **scale)
        for drawn, axis in ((axes.xaxis, picture.x_axis), (axes.yaxis, picture.y_axis)):
            drawn.set_ticks(axis.places, axis.labels, fontsize=9)
            drawn.set_label_text(style.literal(axis.name))
        return axes


def draw(picture: Picture) -> Figure:
    optional = (picture.snr, picture.profile)
    page = _Page(picture, panel_count=2 + sum(each is not None for each in optional))
    # A few noisy corner pixels must not set the scale.
    values = picture.kappa[np.isfinite(picture.kappa)]
    low = 0.0
    if values.size:
        low = float(np.quantile(values, 0.01))
    high = picture.highest_kappa
    axes = page.add_map(picture.kappa, picture.kappa_title, _KAPPA, vmin=low, vmax=high)
    _annotate_kappa(axes, picture, page.extent)

    if picture.snr is not None:
        limit = max(picture.highest_snr, _B_MODE_LIMIT)
        page.add_map(picture.snr, "Signal to noise", "S/N", signed=True, limit=limit)
    if picture.b_mode_is_snr:
        scale = {"limit": _B_MODE_LIMIT, "extend": "both"}
        page.add_map(
            picture.b_mode, f"B-mode, over the noise in {_KAPPA}", "S/N", signed=True, **scale
        )
    else:
        title = "B-mode, on a scale of its own"
        page.add_map(picture.b_mode, title, _KAPPA, signed=True)
    if picture.profile is not None:
        _draw_profile(page.next_panel(), picture.profile)
    return page.figure


def warm_up() -> None:
    """Load the fonts and the modules that drawing needs, before there is anything to draw."""
    figure = style.new_figure(1, 1, automatic_layout=False)
    axes = figure.add_subplot()
    values = np.eye(2)
    show_map(axes, values, "A", _KAPPA)
    axes.contour(values)
    style.rendered(figure, "png")
