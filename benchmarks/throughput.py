"""Time ``reconstruct`` on large catalogues and ``ensemble``, as whole commands.

Usage: python benchmarks/throughput.py [maps fit first ensemble]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

# A field of 20 galaxies a square arcminute, around one lens.
WRITE = """
import sys, numpy as np
from astropy.table import Table
rng, count = np.random.default_rng(0), int(sys.argv[1])
z = (count / 20) ** 0.5 * (rng.uniform(-0.5, 0.5, (count, 2)) @ [1, 1j])
e = rng.normal(0, 0.26, (count, 2)) @ [1, 1j] - 0.3 * z**2 / (abs(z) ** 2 + 1) ** 1.5
columns = {"ra": 150 - z.real / 60, "dec": z.imag / 60, "g1": e.real, "g2": e.imag}
Table(columns).write("galaxies.fits", overwrite=True)
"""
# What an astronomer would write by hand: Kaiser-Squires on the same grid, a file and a picture.
# It has no B-mode, no noise map and no checks.
BY_HAND = """
import sys, numpy as np, matplotlib.pyplot as plt
from astropy.io import fits
from scipy import fft
n, rows = int(sys.argv[1]), fits.getdata("galaxies.fits")
x, y = -rows["ra"].astype(float), rows["dec"].astype(float)
i, j = (((v - v.min()) * ((n - 1e-6) / np.ptp(v))).astype(int) for v in (x, y))
g = np.bincount(j * n + i, rows["g1"], n * n) + 1j * np.bincount(j * n + i, rows["g2"], n * n)
k = fft.fftfreq(n) + 1j * fft.fftfreq(n)[:, None]
squared = np.maximum(abs(k) ** 2, 1e-30)
kernel = k.conj() ** 2 / squared * np.exp(-2 * (4 * np.pi) ** 2 * squared)
kappa = fft.ifft2(fft.fft2(g.reshape(n, n)) * kernel).real * (n * n / len(x))
fits.writeto("by-hand.fits", kappa, overwrite=True)
plt.colorbar(plt.imshow(kappa, origin="lower"))
plt.savefig("by-hand.png")
"""
MASS = "reconstruct galaxies.fits --z-lens 0.3 --z-source 1"


def lensbench(command):
    return ["-m", "lensbench", *command.split(), "--overwrite"]


def run(arguments, **variables):
    """Return the seconds, and the peak memory of the largest process in MB (on Linux)."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    child = subprocess.Popen([sys.executable, *arguments], env=os.environ | variables, **quiet)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1e3


def timed(commands, repeats=3):
    """The commands take turns. Return each one's median time, and its peak memory."""
    laps = np.array([[run(command) for command in commands] for _ in range(repeats)])
    return np.median(laps[..., 0], axis=0), laps[..., 1].max(axis=0)


def maps():
    print("| galaxies | `reconstruct` | by hand | time | memory |")
    for count in (20_000, 10**6, 10**7):
        run(["-c", WRITE, str(count)])
        ours = lensbench("reconstruct galaxies.fits")
        run(ours)  # which compiles, and chooses the grid
        by_hand = ["-c", BY_HAND, str(fits.getval("map.fits", "NAXIS1"))]
        times, memory = timed([ours, by_hand])
        costs = [f"{t:.1f} s, {m:.0f} MB" for t, m in zip(times, memory, strict=True)]
        ratios = [f"{each[0] / each[1]:.1f}x" for each in (times, memory)]
        print("|", " | ".join([f"{count:,}", *costs, *ratios]), "|", flush=True)


def fit():
    """The fit of halos is timed inside the command, with the import of SciPy's optimiser."""
    code = f"""
import sys, time
start = time.perf_counter()
from lensbench._cli import main
from lensbench._maps.mapping import reconstruction
whole = reconstruction.with_masses
def timed(*arguments):
    global spent
    before = time.perf_counter()
    result = whole(*arguments)
    spent = time.perf_counter() - before
    return result
reconstruction.with_masses = timed
try:
    main({lensbench(MASS)[2:]!r})
finally:
    open("share", "w").write(str(spent / (time.perf_counter() - start - spent)))
"""
    for count in (20_000, 10**6):
        run(["-c", WRITE, str(count)])
        shares = [run(["-c", code]) and float(Path("share").read_text()) for _ in range(3)]
        print(f"{count:,} galaxies: the fit and the masses add {np.median(shares):.0%}")


def first():
    run(["-c", WRITE, "20000"])
    command = lensbench("reconstruct galaxies.fits")
    cold, warm = (run(command, NUMBA_CACHE_DIR=str(Path("cache").resolve()))[0] for _ in range(2))
    print(f"The first map takes {cold:.1f} s, and the second {warm:.1f} s")


def ensemble():
    counts = 200, 1000, 10000
    times, memory = timed([lensbench(f"ensemble -n {count} --out ensemble") for count in counts])
    for count, seconds, size in zip(counts, times, memory, strict=True):
        print(f"{count} realisations: {seconds:.1f} s, {size:.0f} MB")
    print(f"Each further second gives {(counts[2] - counts[1]) / (times[2] - times[1]):.0f} more")


def main():
    parts = {f.__name__: f for f in (maps, fit, first, ensemble)}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or parts:
            parts[name]()


if __name__ == "__main__":
    main()
