"""Catalogues and shear maps of lenses that are known in closed form."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from lensbench import Catalogue
from truths import isothermal


def sky_catalogue(ra=150.0, dec=2.0, noise=0.0, count=6000):
    """A lens 2' North-East of the field's centre. The geometry is astropy's, on the sphere."""
    rng = np.random.default_rng(0)
    centre = SkyCoord(ra, dec, unit="deg")
    galaxies = centre.spherical_offsets_by(*rng.uniform(-6, 6, (2, count)) * units.arcmin)
    lens = centre.directional_offset_by(45 * units.deg, 2 * units.arcmin)
    tangential = -isothermal(galaxies.separation(lens).arcmin, 0, 0.4, 1.0)[1].real
    # Position angles run from North through East; ours from West through North.
    g = -tangential * np.exp(2j * (galaxies.position_angle(lens).rad + np.pi / 2))
    e1, e2 = np.array([g.real, g.imag]) + noise * rng.standard_normal((2, count))
    return Catalogue(galaxies.ra.deg, galaxies.dec.deg, e1, e2, np.ones(count)), lens


def save(catalogue, path):
    columns = [catalogue.x, catalogue.y, catalogue.e1, catalogue.e2]
    Table(columns, names=["ra", "dec", "g1", "g2"]).write(path)


def highest(values, wcs):
    return wcs.pixel_to_world(*np.unravel_index(np.nanargmax(values), values.shape)[::-1])


def flat_catalogue(kappa0=0.4, noise=0.0, count=6000, keep=lambda x, y: 1, seed=0, core=1.0):
    """Over 12' x 12', with a lens at (-1, 1). ``keep`` is the share of galaxies at each place."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-6, 6, (2, count))
    g = isothermal(x + 1, y - 1, kappa0, core)[1]
    source = noise * rng.standard_normal((count, 2)) @ [1, 1j]
    e = (source + g) / (1 + g.conj() * source + 1e-300)
    e, kept = np.divide(1, e.conj(), out=e, where=abs(g) > 1), rng.random(count) < keep(x, y)
    return Catalogue(*np.array([x, y, e.real, e.imag, 1 + 0 * x])[:, kept], flat=True, angular=True)


def places(result):
    return result.wcs.pixel_to_world_values(*np.indices(result.mask.shape)[::-1])


def wcs_of(kinds=("RA---TAN", "DEC--TAN"), **cards):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = kinds
    for name, value in cards.items():
        setattr(wcs.wcs, name, value)
    return wcs


def halo_catalogue(side, halos=((0, 0, 1e15, 4),), noise=0.0, count=4000, seed=0, redshift=None):
    """GalSim's NFW halos at z = 0.3, each as x, y, M200c and c. Sources are at z = 1 by default.

    ``redshift`` is a function of x and y. The cosmology is flat, with H0 = 70 and Omega_m = 0.3.
    """
    galsim = pytest.importorskip("galsim")
    rng = np.random.default_rng(seed)
    cells = np.indices((round(count**0.5),) * 2).reshape(2, -1)
    x, y = ((cells + rng.uniform(0.2, 0.8, cells.shape)) / (cells.max() + 1) - 0.5) * side
    z = np.ones(len(x)) if redshift is None else redshift(x, y)
    gamma = np.zeros(len(x), complex)
    kappa = np.zeros(len(x))
    for x0, y0, mass, concentration in halos:
        halo = galsim.NFWHalo(0.7 * mass, concentration, 0.3)
        for each in np.unique(z[z > 0.3]):
            rows = z == each
            place = 60 * (x[rows] - x0), 60 * (y[rows] - y0)
            first, second = halo.getShear(place, each, reduced=False)
            gamma[rows] += first + 1j * second
            kappa[rows] += halo.getConvergence(place, each)
    g = gamma / (1 - kappa)
    source = noise * rng.standard_normal((len(x), 2)) @ [1, 1j]
    e = (source + g) / (1 + g.conj() * source)
    e /= np.maximum(abs(e), 1) ** 2
    column = None if redshift is None else z
    return Catalogue(x, y, e.real, e.imag, 1 + 0 * x, flat=True, angular=True, redshift=column)
