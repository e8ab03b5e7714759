"""The files in which `lensbench paper` answers the paper."""

import subprocess
import sys
from pathlib import Path

from lensbench._maps.simulation import simulation
from lensbench._maps.simulation.observation import Setup
from lensbench._output import style
from lensbench._output.files import to_json, write_text
from lensbench._output.latex import latex
from lensbench._output.tables import markdown

from .analysis.claims import Claim, claim_table, timing_claims
from .analysis.map_claims import map_claims
from .analysis.paper_figures import PAPER_FIGURES
from .analysis.report import report
from .analysis.speed_up import crossings
from .folder import draw_figures
from .sweep.results import Run

_KINDS = ("png", "pdf")
_FIGURE_FILES = [f"{name}.{kind}" for name in PAPER_FIGURES for kind in _KINDS]
# Those beyond the figures and the report of any sweep.
PAPER_FILES = ("claims.md", "claims.json", "claims.tex", *_FIGURE_FILES, *simulation.FILES)


def _compiling_the_simulation() -> "subprocess.Popen[bytes]":
    """Start a process that simulates once, which leaves the compiled loops in the disk cache."""
    code = f"from {simulation.__name__} import Setup, simulate; simulate(Setup())"
    nowhere = subprocess.DEVNULL
    return subprocess.Popen([sys.executable, "-P", "-c", code], stdout=nowhere, stderr=nowhere)


def write_paper_files(run: Run, folder: Path) -> list[Claim]:
    """Simulate the cluster, judge the claims, and write the tables, the figures and the report."""
    # On a new installation, compiling takes as long as drawing. So they share the time.
    with _compiling_the_simulation():
        for name, draw in PAPER_FIGURES.items():
            style.save(draw(run), *(folder / f"{name}.{kind}" for kind in _KINDS))
        draw_figures(run, folder)
    cluster = simulation.simulate(Setup())
    simulation.save(cluster, folder)

    claims = [*timing_claims(run), *map_claims(cluster)]
    table = claim_table(claims)
    document = {"format": 1, "claims": claims, "crossings": crossings(run)}
    write_text(folder / "claims.json", to_json(document))
    write_text(folder / "claims.md", markdown(table))
    write_text(folder / "claims.tex", latex(table))
    write_text(folder / "report.html", report(run, claims, drawn=folder))
    return claims
