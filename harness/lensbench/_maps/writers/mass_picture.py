"""A mass map as a picture."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke

from lensbench._maps.mapping.reconstruction import MassMap
from lensbench._output import style

from .mass_maps import axis_names
from .panels import show_map

_SNR_LIMIT = 6.0
_CONTOURS = (3, 5, 7, 10, 15, 20)
_OUTLINE = [withStroke(linewidth=2, foreground="black")]
_LINE = 0.17  # inches, of text in the margin


def _mark_window(axes: Any, result: MassMap, extent: Any) -> None:
    """A circle in the corner, whose radius is the window's sigma."""
    cards = {name: value for name, (value, _) in result.settings.items()}
    if pixels := cards["SMOOTH"] / cards["PIXEL"]:
        (left, right, bottom, top), (ny, nx) = extent, result.kappa.shape
        across, up = pixels * (right - left) / nx, pixels / cards["ASPECT"] * (top - bottom) / ny
        centre = left + across + 0.03 * (right - left), bottom + up + 0.03 * (top - bottom)
        axes.add_patch(
            Ellipse(
                centre, 2 * across, 2 * up, fc="none", ec="white", path_effects=_OUTLINE, zorder=3
            )
        )


def _mark_peaks(axes: Any, result: MassMap) -> None:
    wcs = result.wcs
    for rank, peak in enumerate(result.peaks, 1):
        place = wcs.world_to_pixel_values(peak.x, peak.y) if wcs.has_celestial else (peak.x, peak.y)
        axes.plot(*place, "+", color="red", markersize=5, scalex=False, scaley=False)
        look = {"color": "white", "fontsize": 8, "path_effects": _OUTLINE}
        axes.annotate(str(rank), place, (5, 4), textcoords="offset points", **look)


def _margin(result: MassMap, levels: list[int], characters: int) -> list[tuple[str, str]]:
    """Lines of text, each with its colour."""
    smoothing, comment = result.settings["SMOOTH"]
    key = [f"Contours: S/N = {', '.join(map(str, levels))}."] * bool(levels)
    key += [
        f"Circle: the smoothing, of radius {smoothing:.3g} ({comment.partition('[')[2][:-1]})."
    ] * bool(smoothing)
    key += ["Grey: masked."] * (not result.mask.all())
    lines = [(line, "black") for line in textwrap.wrap(" ".join(key), characters)]
    for warning in result.warnings:
        lines += [
            (line, style.VERMILION) for line in textwrap.wrap(f"Warning: {warning}", characters)
        ]
    return lines


def draw(result: MassMap, path: Path) -> None:
    (ny, nx), wcs, names = result.kappa.shape, result.wcs, axis_names(result.wcs)
    on_sky, step = wcs.has_celestial, 1 + max(ny, nx) // 600  # a panel has no more dots than this
    shown = (slice(step // 2, None, step),) * 2
    # A few noisy corner pixels must not set the scale. The B-mode has that of kappa.
    low, middle, high = np.nanquantile(result.kappa, [0.01, 0.5, 1])
    panels: list[tuple[Any, str, str, dict[str, Any]]] = [
        (result.kappa, "Convergence", r"$\kappa$", {"vmin": low}),
        (result.b_mode, "B-mode", r"$\kappa_B$", {"limit": max(high - middle, middle - low)}),
    ]
    levels = []
    if result.snr is not None:
        panels.append(
            (result.snr, "Signal to noise", "S/N", {"limit": _SNR_LIMIT, "extend": "both"})
        )
        levels = [level for level in _CONTOURS if level < np.nanmax(result.snr)]

    aspect = result.settings["ASPECT"][0]
    width = 5.2 * len(panels)
    lines = _margin(result, levels, int(13 * (width - 2)))
    below = 0.7 + _LINE * len(lines)
    height = below + 0.7 + 3.3 * min(max(aspect * ny / nx, 0.3), 1.6)
    figure = style.new_figure(width, height, automatic_layout=False)  # which would draw twice
    figure.subplots_adjust(1 / width, below / height, 1 - 0.9 / width, 1 - 0.7 / height, 1.9 / 3.3)
    figure.suptitle(style.literal(str(result.settings["SOURCE"][0])), fontsize=10)
    for index, (line, colour) in enumerate(reversed(lines)):
        figure.text(
            1 / width,
            (0.08 + _LINE * index) / height,
            style.literal(line, 999),
            size=9,
            color=colour,
        )

    edges = [-0.5, nx - 0.5], [-0.5, ny - 0.5]
    extent = np.ravel(edges if on_sky else wcs.pixel_to_world_values(*edges))
    unit = f" ({style.literal(str(wcs.wcs.cunit[0]))})" if str(wcs.wcs.cunit[0]) else ""
    for index, (values, title, label, scale) in enumerate(panels):
        axes: Any = figure.add_subplot(
            1, len(panels), index + 1, projection=wcs if on_sky else None
        )
        show_map(
            axes,
            values[shown],
            title,
            label,
            signed=index > 0,
            extent=extent,
            aspect=aspect if on_sky else 1,
            **scale,
        )
        for coordinate in axes.coords if on_sky else ():
            coordinate.set_format_unit("deg", decimal=True, show_decimal_unit=False)
        axes.set_xlabel(names[0] + unit)
        axes.set_ylabel(names[1] + unit)
        if index == 0:
            if levels and result.snr is not None:
                axes.contour(
                    result.snr[shown],
                    levels,
                    origin="lower",
                    extent=extent,
                    colors="white",
                    linewidths=0.7,
                )
            _mark_window(axes, result, extent)
            _mark_peaks(axes, result)
    style.save(figure, path)
