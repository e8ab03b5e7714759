"""One map in one panel."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from lensbench._types import Array


def show_map(
    axes: Any, values: Array, title: str, label: str, *, signed: bool = False, **options: Any
) -> None:
    """Masked pixels are grey. A signed map has a diverging scale, centred on zero."""
    ends = options.pop("extend", "neither")
    name = "viridis"
    if signed:
        name = "RdBu_r"
        limit = options.pop("limit", None) or float(np.nanmax(abs(values))) or 1.0
        options |= {"vmin": -limit, "vmax": limit}
    colours = colormaps[name].with_extremes(bad="0.8")
    image = axes.imshow(values, origin="lower", cmap=colours, interpolation="nearest", **options)
    axes.set_title(title, fontsize=10, y=1)  # a given height saves measuring the axes
    bar = axes.figure.colorbar(
        image, cax=axes.inset_axes((1.03, 0, 0.05, 1)), label=label, extend=ends
    )
    bar.formatter.set_powerlimits((-2, 3))
    bar.ax.yaxis.set_offset_position("left")
