"""A table for LaTeX, in which any text is safe for pdflatex with no package but booktabs."""

import re
import unicodedata

from .tables import Table, printable, typeset

_SYMBOLS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    # After the end of a row, these would be read as part of the command.
    "[": "{[}",
    "*": "{*}",
    "\N{MICRO SIGN}": r"$\mu$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{LATIN SMALL LETTER SHARP S}": r"\ss{}",
    "\N{LATIN SMALL LETTER O WITH STROKE}": r"\o{}",
} | {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789", strict=True))
_SENTENCE = 24  # characters: a table of sentences wraps each column that has longer cells

# Given to pdflatex itself, the file supplies its own document. Within one, \@nodocument is \relax.
_OPENING = r"""% Use \input in a document that loads booktabs, or compile this file alone.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\endlensbenchtable{}
\else
  \documentclass{article}\usepackage{booktabs}\pagestyle{empty}
  \hoffset=-1in \pdfpagewidth=15in \pdfpageheight=15in \textheight=13in
  \def\endlensbenchtable{\end{document}}\begin{document}
\fi"""


def _letter(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if char.isascii():
        return char
    if char in _SUPERSCRIPTS:
        return rf"\textsuperscript{{{_SUPERSCRIPTS[char]}}}"
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")):
        name = greek[2].lower().replace("lamda", "lambda")  # as Unicode spells it
        name = name.title() if greek[1] == "CAPITAL" else name
        if name in _GREEK.split():
            return f"$\\{name}$"
    return f"U+{ord(char):04X}"  # pdflatex has no glyph for it


def escaped(text: str) -> str:
    """Return LaTeX that prints a text as it is."""
    text = unicodedata.normalize("NFC", printable(text))
    hyphens_apart = re.split(r"(?<=-)(?=-)", text)  # or two would be set as a dash
    return "{}".join("".join(map(_letter, part)) for part in hyphens_apart)


def _columns(table: Table) -> str:
    """Align figures to the right. Sentences wrap, and share the line by their lengths."""
    if table.columns is None:
        return "l" + "r" * (len(table.header) - 1)
    columns = zip(table.header, *table.rows, strict=True)
    lengths = [min(max(map(len, cells)), 2 * _SENTENCE) + 8 for cells in columns]
    shares = [length / sum(lengths) for length in lengths]
    return "".join(rf"p{{\dimexpr{share:.3f}\linewidth-2.1\tabcolsep}}" for share in shares)


def latex(table: Table) -> str:
    """Return a booktabs table. Its title and note are comments, for the writer's own caption."""

    def row(cells: list[str]) -> str:
        if table.columns is not None:
            cells = [rf"\raggedright {cell}" for cell in cells]
        return " & ".join(cells) + (r" \\" if table.columns is None else r" \tabularnewline")

    comments = [f"% {escaped(text)}" for text in (table.title, table.note) if text]
    lines = [
        *comments,
        _OPENING,
        rf"\noindent\begin{{tabular}}{{{_columns(table)}}}",
        r"\toprule",
        row(list(map(escaped, table.header))),
        r"\midrule",
        *(row([escaped(typeset(cell)) for cell in cells]) for cells in table.rows),
        r"\bottomrule",
        r"\end{tabular}%",
        r"\endlensbenchtable",
    ]
    return "\n".join(lines) + "\n"
