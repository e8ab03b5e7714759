"""Three softened isothermal components (Schneider, Ehlers & Falco 1992), in closed form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._maps.mapping.sky import for_one_plane
from lensbench._types import Array

# The paper gives only the total mass. These are our x, y and core radius, in units of the field's
# side and from its centre, and the relative central densities.
_COMPONENTS = ((-0.08, -0.03, 0.055, 1.0), (0.16, 0.12, 0.045, 0.75), (-0.19, 0.24, 0.04, 0.6))


@dataclass(frozen=True)
class Cluster:
    """Each component is x, y and core radius in arcminutes, and its central kappa."""

    components: tuple[tuple[float, float, float, float], ...]

    def lensing(self, x: Array, y: Array) -> tuple[Array, Any]:
        """Return kappa and the complex shear gamma."""
        kappa, gamma1, half_gamma2 = np.zeros((3, *np.broadcast_shapes(np.shape(x), np.shape(y))))
        for x0, y0, core, kappa0 in self.components:
            dx = x - x0
            dy = y - y0
            xx = dx * dx
            yy = dy * dy
            softened = xx + yy + core**2
            falling = kappa0 * core / 2 / (softened * np.sqrt(softened))
            kappa += falling * (softened + core**2)
            gamma1 += falling * (yy - xx)
            half_gamma2 -= falling * dx * dy
        return kappa, gamma1 + 2j * half_gamma2

    def mean_kappa(self, side: float) -> float:
        """Over a centred square: half the flux of the deflection through its edges."""

        def corner(a: float, b: float) -> float:
            return a * math.asinh(b / math.hypot(1, a)) + b * math.asinh(a / math.hypot(1, b))

        total = 0.0
        for x0, y0, core, kappa0 in self.components:
            widths = [(side / 2 - x0) / core, (side / 2 + x0) / core]
            heights = [(side / 2 - y0) / core, (side / 2 + y0) / core]
            quadrants = sum(corner(width, height) for width in widths for height in heights)
            total += kappa0 * core**2 / 2 * quadrants
        return total / side**2


def distances(z_lens: float, z_source: float) -> tuple[float, float]:
    """Return Mpc per arcminute at the lens, and the critical density in solar masses per Mpc^2.

    The paper states no cosmology. This one gives its 2.88 Mpc for 10' at z = 0.3.
    """
    geometry = for_one_plane(z_lens, z_source, "65,0.3")
    return geometry.scale, geometry.critical


def make_cluster(side: float, mass: float, z_lens: float, z_source: float) -> Cluster:
    """Scale the components so that a field of ``side`` arcminutes holds ``mass`` solar masses."""
    scale, critical = distances(z_lens, z_source)
    unit = Cluster(tuple((x * side, y * side, r * side, k) for x, y, r, k in _COMPONENTS))
    factor = mass / (critical * (side * scale) ** 2) / unit.mean_kappa(side)
    return Cluster(tuple((x, y, r, k * factor) for x, y, r, k in unit.components))
