"""Draw a mass map: kappa, its S/N, the B-mode, and the shear around the main peak."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke

from lensbench._maps.mapping.records import Aperture, Peak, ShearProfile
from lensbench._output import style
from lensbench._types import Array

from .picture_plan import Picture, round_down, rounded_to_error

_KAPPA = "\N{GREEK SMALL LETTER KAPPA}"  # mathtext would be slow to start
_OUTLINE = [withStroke(linewidth=2, foreground="black")]
_B_MODE_LIMIT = 4.0  # in S/N. It is fixed, so that a strong peak cannot make the B-mode look clean
_CONTOURS = (3, 5, 7, 10, 15, 20)  # in S/N
_ZEROS = {"given": "zero from the given mean", "NFW fit": "zero from the NFW fit"}
# In inches:
_PANEL = 3.6
_LEFT = 0.95
_COLUMN = 5.4
_ROW_GAP = 0.9
_LINE = 0.19  # of text in the margin
_CHARACTERS = 135  # in such a line


def show_map(
    axes: Any, values: Array, title: str, label: str, *, signed: bool = False, **options: Any
) -> None:
    """Masked pixels are grey. A signed map has a diverging scale, centred on zero."""
    ends = options.pop("extend", "neither")
    if signed:
        limit = options.pop("limit", None) or float(np.nanmax(abs(values))) or 1.0
        options |= {"vmin": -limit, "vmax": limit}
    colours = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.8")
    image = axes.imshow(values, origin="lower", cmap=colours, interpolation="nearest", **options)
    axes.set_title(title, fontsize=10, y=1)  # a given height saves measuring the axes
    bar = axes.figure.colorbar(
        image, cax=axes.inset_axes((1.03, 0, 0.05, 1)), label=label, extend=ends
    )
    bar.formatter.set_powerlimits((-2, 3))
    bar.ax.yaxis.set_offset_position("left")


def _measured(peak: Peak) -> Aperture | None:
    """The peak's aperture, if it has a mass."""
    return peak.aperture if peak.no_mass is None else None


def _levels(picture: Picture) -> list[int]:
    return [level for level in _CONTOURS if level < picture.highest_snr]


def _scale_bar(picture: Picture) -> tuple[float, str]:
    """A round length of up to a quarter of the map: in pixels, and as its label."""
    pixel = picture.setting("PIXEL")
    quarter = picture.shape[1] * pixel / 4
    if mpc_per_arcminute := picture.setting("ARCMIN"):
        mpc = round_down(quarter * mpc_per_arcminute)
        return mpc / mpc_per_arcminute / pixel, f"{mpc:g} Mpc"
    length = round_down(quarter)
    unit = picture.result.unit
    return length / pixel, f"{length:g} {unit}" if unit in ("arcmin", "pixel") else f"{length:g}"


def _annotate_kappa(axes: Any, picture: Picture, extent: Any) -> None:
    ny, nx = picture.shape
    pixel = picture.setting("PIXEL")
    aspect = picture.setting("ASPECT")

    def draw_circle(centre: Any, radius: float, **look: Any) -> None:
        outline = Ellipse(centre, 2 * radius, 2 * radius / aspect, fc="none", ec="white", **look)
        axes.add_artist(outline).set(path_effects=_OUTLINE, zorder=3)

    if levels := _levels(picture):
        look = {"colors": "white", "linewidths": 0.7}
        axes.contour(picture.result.snr, levels, origin="lower", extent=extent, **look)
    lettering = {"color": "white", "fontsize": 8, "path_effects": _OUTLINE}
    for rank, place in enumerate(picture.peak_places, 1):
        axes.plot(*place, "+", color="red", markersize=5, scalex=False, scaley=False)
        axes.annotate(str(rank), place, (5, 4), textcoords="offset points", **lettering)
    for peak, place in zip(picture.result.peaks, picture.peak_places, strict=True):
        if _measured(peak):
            draw_circle(place, picture.setting("APERTURE") / pixel, linestyle="--")
    if window := picture.setting("SMOOTH") / pixel:
        draw_circle((0.03 * nx + window, 0.03 * ny + window / aspect), window)

    length, label = _scale_bar(picture)
    right = 0.95 * nx - 0.5
    height = 0.05 * ny - 0.5
    line = {"color": "white", "path_effects": [withStroke(linewidth=3.5, foreground="black")]}
    axes.plot([right - length, right], [height] * 2, scalex=False, scaley=False, **line)
    middle = (right - length / 2, height)
    axes.annotate(label, middle, (0, 4), textcoords="offset points", ha="center", **lettering)


def _draw_profile(axes: Any, profile: ShearProfile, unit: str) -> None:
    axes.axhline(0, color="0.8", linewidth=0.8)
    look = {"markersize": 4, "elinewidth": 0.8, "yerr": profile.error}
    axes.errorbar(
        profile.radius, profile.tangential, fmt="o", color=style.BLUE, label="tangential", **look
    )
    beside = 1.03 * profile.radius  # so that the error bars do not hide each other
    axes.errorbar(beside, profile.cross, fmt="x", color=style.GREY, label="cross", **look)
    if profile.model is not None:
        axes.plot(profile.radius, profile.model, color=style.VERMILION, label="NFW fit")
    axes.set(xscale="log", xlabel=f"radius ({unit})", ylabel="reduced shear")
    if profile.fitted_range is not None:
        shown = axes.get_xlim()  # the fit may reach beyond the field
        axes.axvspan(*profile.fitted_range, fc="0.93", ec="0.7", zorder=0, label="fitted range")
        axes.set_xlim(shown)
    axes.set_title(f"Shear around peak {profile.peak + 1}", fontsize=10, y=1)
    style.plain_ticks(axes.xaxis, 6)
    axes.legend(loc="upper right", fontsize=8, frameon=False)


def _with_error(value: float, error: float | None) -> str:
    """Format a value and its error as mathtext, with one power of ten."""
    digits, error_digits, power = rounded_to_error(value, error)
    if error_digits:
        digits = rf"({digits} \pm {error_digits})"
    return rf"${digits} \times 10^{{{power}}}\,M_\odot$"


def _mass_lines(picture: Picture) -> list[str]:
    lines = []
    for rank, peak in enumerate(picture.result.peaks, 1):
        if aperture := _measured(peak):
            radius = picture.setting("APERTURE") * picture.setting("ARCMIN")
            mass = _with_error(aperture.mass, aperture.error)
            line = f"Peak {rank}: {mass} within {radius:.3g} Mpc (dashed)."
            if halo := peak.halo:
                line += f" M200c = {_with_error(halo.m200, halo.m200_error)}, c = {halo.c200:.1f}."
            lines.append(line)
    return lines


def _key(picture: Picture) -> str:
    sentences = []
    if levels := _levels(picture):
        sentences.append(f"Contours: S/N = {', '.join(map(str, levels))}.")
    if smoothing := picture.setting("SMOOTH"):
        sentences.append(f"Corner circle: the smoothing, {smoothing:.3g} ({picture.result.unit}).")
    if not picture.result.mask.all():
        sentences.append("Grey: masked.")
    return " ".join(sentences)


def _title(picture: Picture) -> str:
    source = style.literal(str(picture.setting("SOURCE")))
    flip = picture.setting("FLIP")
    flipped = "g1 and g2" if flip == "both" else flip
    return source if flip == "none" else f"{source}, with {flipped} flipped"


def _margin(picture: Picture) -> list[tuple[str, str]]:
    """Lines of text, each with its colour."""
    lines = [(line, "black") for line in _mass_lines(picture)]
    lines += [(line, "black") for line in textwrap.wrap(_key(picture), _CHARACTERS)]
    for warning in picture.result.warnings:
        wrapped = textwrap.wrap(f"Warning: {warning}", _CHARACTERS)
        lines += [(style.literal(line, 2 * _CHARACTERS), style.VERMILION) for line in wrapped]
    return lines


class _Page:
    """The layout of a mass map's picture.

    Panels in two columns. They are placed by hand, since automatic layout would draw twice.
    """

    def __init__(self, picture: Picture, panel_count: int) -> None:
        self._picture = picture
        self._aspect = picture.setting("ASPECT")
        ny, nx = picture.shape
        self.extent = (-0.5, nx - 0.5, -0.5, ny - 0.5)
        self._panel_height = _PANEL * min(max(self._aspect * ny / nx, 0.4), 1.3)
        margin = _margin(picture)
        rows = (panel_count + 1) // 2
        self._width = 2 * _COLUMN + 0.2
        self._height = 0.5 + rows * (self._panel_height + _ROW_GAP) + _LINE * len(margin)
        self._used = 0
        self.figure = style.new_figure(self._width, self._height, automatic_layout=False)
        self.figure.text(0.5, 1 - 0.25 / self._height, _title(picture), size=11, ha="center")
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
        show_map(axes, values, title, label, extent=self.extent, aspect=self._aspect, **scale)
        for drawn, axis in ((axes.xaxis, picture.x_axis), (axes.yaxis, picture.y_axis)):
            drawn.set_ticks(axis.places, axis.labels, fontsize=9)
            drawn.set_label_text(style.literal(axis.name))
        return axes


def draw(picture: Picture) -> Figure:
    result = picture.result
    has_rings = result.profile is not None and len(result.profile.radius) > 0
    profile = result.profile if has_rings else None
    page = _Page(picture, panel_count=2 + sum(panel is not None for panel in (result.snr, profile)))
    # A few noisy corner pixels must not set the scale.
    values = result.kappa[np.isfinite(result.kappa)]
    low = float(np.quantile(values, 0.01)) if values.size else 0.0
    zero = _ZEROS.get(picture.setting("SHEETFIX"), "zero is arbitrary")
    title = f"Convergence ({zero})"
    axes = page.add_map(result.kappa, title, _KAPPA, vmin=low, vmax=picture.highest_kappa)
    _annotate_kappa(axes, picture, page.extent)

    if result.snr is not None:
        limit = max(picture.highest_snr, _B_MODE_LIMIT)
        page.add_map(result.snr, "Signal to noise", "S/N", signed=True, limit=limit)
    if result.b_mode_snr is not None:
        title = f"B-mode, over the noise in {_KAPPA}"
        scale = {"limit": _B_MODE_LIMIT, "extend": "both"}
        page.add_map(result.b_mode_snr, title, "S/N", signed=True, **scale)
    else:
        page.add_map(result.b_mode, "B-mode, on a scale of its own", _KAPPA, signed=True)
    if profile is not None:
        _draw_profile(page.next_panel(), profile, result.unit)
    return page.figure


def warm_up() -> None:
    """Load the fonts and the modules that drawing needs, before there is anything to draw."""
    figure = style.new_figure(1, 1, automatic_layout=False)
    axes = figure.add_subplot()
    values = np.eye(2)
    show_map(axes, values, "A", _KAPPA)
    axes.contour(values)
    style.rendered(figure, "png")
