"""What surveys and pipelines call their columns. No other module knows a survey's names."""

import re
from enum import Enum

_SHAPE = r"(g|e|eps|epsilon|gamma|shear|ell|ellip|ellipticity|chi(?=_?1$|_?2$)|distortion)"
_FRAME = r"(_?\(?(j?2000|b?1950|icrs|deg|gal)\)?)?"


class Kind(Enum):
    """A kind of catalogue column, such as a weight, with the names that it goes by.

    Each value is a pattern for a whole name, in lower case and without its unit.
    """

    RA = rf"(_|i_?)?(r_?a_?|alpha(win)?|right_?ascension){_FRAME}|x_world|coord_ra"
    DEC = rf"(_|i_?(?=dec))?(dec?l?_?|delta(win)?|declination){_FRAME}|y_world|coord_dec"
    X = r"x(win)?(_?(image|pos|pix|pixel|px))?|pos_?x"
    Y = r"y(win)?(_?(image|pos|pix|pixel|px))?|pos_?y"
    G1 = rf"(\w+_)?{_SHAPE}(_?1(_\w+)?|(_\w+)?\[0\])"
    G2 = rf"(\w+_)?{_SHAPE}(_?2(_\w+)?|(_\w+)?\[1\])"
    WEIGHT = r"(\w+_)?(weights?|wt|wgt)(_\w+)?|w(_final|_shear|_lens)?"
    # Calibration, as LSST, HSC, DES, KiDS and CFHTLenS ship it.
    RESPONSE = (
        r"(\w+_)?(r_?(11|22)|sens_avg)|m?cal_r_?[12]?|(\w+_)?respons(e|ivity)(_?(11|22|1|2))?|"
        r"r_?(g|gamma|shear)_?(11|22|1|2)?"
    )
    M_BIAS = r"m_?[12]?|nbc_m|\w*bias_m_?[12]?|m_?[12]?_(bias|corr?|cal\w*)|mult\w*_bias_?[12]?"
    C_BIAS = (
        r"c_?[12]|nbc_c[12]|\w*bias_c_?[12]|c[12]_(bias|best)|e[12]_correction|add\w*_bias_?[12]"
    )
    # The rms of one component of a distortion, from which its responsivity follows.
    SCATTER = r"(\w+_)?(rms_?e|e_?rms)"
    DISTORTION = r"\w*(hsm|regauss|distortion)\w*e_?1|(chi|distortion)_?1|(corrected|observed)_e1"
    # A flag is zero for a good row. A verdict is true for one.
    FLAG = r"\w*flags?\w*|(\w+_)?(mask(ed)?|bad|fail(ed|ure)?|fitclass|is_?(star|bad)|blended)"
    VERDICT = r"use|good|keep|valid|(\w+_)?is_?(primary|good|valid|galaxy)|selected"


_DATA = (Kind.RA, Kind.DEC, Kind.X, Kind.Y, Kind.G1, Kind.G2, Kind.WEIGHT)
# Errors, the PSF's own shape and so on. The journals name the error of g1 e_g1.
_ABOUT_DATA = re.compile(r"err|sigma|psf|var|flag|null|bias(?!_?corr)|std|^e_(e|g|gamma)_?\d")
_UNIT_SUFFIX = re.compile(
    r"\s*[(\[/]\s*([^\d\])]+?)\s*[)\]]?$|_(arcmin|arcsec|hours?|rad)$", re.IGNORECASE
)

# Metacalibration measures each galaxy five times: as it is, and sheared by a small step in either
# direction of each component. A word in a column's name, or a column of words, says which.
SHEARED = ("1p", "1m", "2p", "2m")
UNSHEARED = ("noshear", "ns")
SHEAR_STEP = 0.01

WILD_SHAPE = 9.0  # no measured component of an ellipticity is this large; -9 and 9.99 mark bad rows


def split_unit(name: str) -> tuple[str, str]:
    """'RA (deg)' is ra, in degrees."""
    match = _UNIT_SUFFIX.search(name.strip())
    stem = _UNIT_SUFFIX.sub("", name.strip())
    unit = (match[1] or match[2]) if match else ""
    return re.sub(r"[\s.-]+", "_", stem.lower()), unit


def words_of(name: str) -> list[str]:
    return re.findall(r"[a-z\d]+", name.lower())


def is_a(kind: Kind, name: str) -> bool:
    return bool(re.fullmatch(kind.value, split_unit(name)[0]))


def is_sheared(name: str) -> bool:
    return any(word in SHEARED for word in words_of(name))


def role_of(name: str) -> Kind | None:
    """Which of a catalogue's own columns a name looks like, if any."""
    if _ABOUT_DATA.search(split_unit(name)[0]) or is_sheared(name):
        return None
    return next((kind for kind in _DATA if is_a(kind, name)), None)
