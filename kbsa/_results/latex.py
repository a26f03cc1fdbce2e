"""Plain text and tables for pdflatex. Nothing here needs a package but booktabs."""

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

ROWS_ON_A_PAGE = 44


def _commands(characters: str, names: str, form: str) -> dict[str, str]:
    return {c: form % name for c, name in zip(characters, names.split(), strict=True)}


_MATH, _TEXT = r"\ensuremath{\%s}", r"\text%s{}"
_T1 = r"{\fontencoding{T1}\selectfont %s}"
_SPELLINGS = {
    **{c: "\\" + c for c in "#$%&_{}"},
    **{c: "{" + c + "}" for c in "[]*"},  # Bare, they would be read as arguments of \\ or \item.
    **{c: c for c in "¡£§©®°¶¿ÆØßæøıŁłŒœ–—‘’“”†‡•…‰€¥¢™µ¼½¾"},
    **{c: _T1 % c for c in '"«»‹›„‚ÐÞðþĄąĘęĮįŲųĐđŊŋ'},
    **_commands("\\~^<>|`", "backslash asciitilde asciicircum less greater bar asciigrave", _TEXT),
    **_commands(
        "αβγδεϵζηθϑικλμνξπρσςτυφϕχψωΓΔΘΛΞΠΣΥΦΨΩ",
        "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa lambda mu nu "
        "xi pi rho sigma varsigma tau upsilon varphi phi chi psi omega "
        "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
        _MATH,
    ),
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **_commands(
        "≤≥≠≈∼≡∝±∓×÷·⋅√∞→←↔⇒∈∂∇∑∏∫∩∪⊂ℓ‖∗∆",
        "leq geq neq approx sim equiv propto pm mp times div cdot cdot surd infty rightarrow "
        "leftarrow leftrightarrow Rightarrow in partial nabla sum prod int cap cup subset ell Vert "
        "ast Delta",
        _MATH,
    ),
    "−": r"\ensuremath{-}",
    "′": r"\ensuremath{'}",
    "\N{NO-BREAK SPACE}": "~",
}
_ACCENTS = {chr(0x300 + k): c for k, c in enumerate("`'^~= u.\" rHv") if c != " "}
_ACCENTS |= {"\u0323": "d", "\u0326": "c", "\u0327": "c"}
_SCRIPTS = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}


def escape(text: str) -> str:
    """Make text safe for LaTeX.

    Parameters
    ----------
    text
        Any text. A character that pdflatex lacks prints as its code point, such as [U+6C34].

    Returns
    -------
    str
        LaTeX that prints the text as typed.
    """
    latex = "".join(map(_spell, unicodedata.normalize("NFC", text)))
    return re.sub(r"([-',])(?=\1)", r"\1{}", latex)  # Doubled, these would merge into one sign.


def _spell(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if character.isspace():
        return " "
    if " " < character <= "~":
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if marks and letter.isascii() and letter.isalpha() and all(m in _ACCENTS for m in marks):
        if character <= "ž":  # LaTeX reads these from UTF-8, and they stay legible in the source.
            return character
        for mark in sorted(marks, key=unicodedata.combining, reverse=True):  # Those above first.
            letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
        return letter
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        form = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0], "%s")
        return form % escape(plain)
    return f"{{[U+{ord(character):04X}]}}"


def table(cells: pd.DataFrame, remarks: Sequence[str]) -> str:
    """Cells of text, indexed by a heading and an input, as tabulars that each fit on a page."""
    lines, width = [r"\begingroup\footnotesize\setlength{\parindent}{0pt}"], cells.shape[1]
    if "independent total" in cells:  # Four columns of intervals would not fit between the margins.
        lines.append(r"\scriptsize\setlength{\tabcolsep}{2pt}")
    for start in range(0, len(cells), ROWS_ON_A_PAGE):
        lines += [rf"\begin{{tabular}}{{l{'c' * width}}}", r"\toprule", _row(["input", *cells])]
        page = cells.iloc[start : start + ROWS_ON_A_PAGE]
        for title, block in page.groupby(level=0, sort=False):
            heading = rf"\multicolumn{{{width + 1}}}{{l}}{{\itshape {escape(title)}}} \\"
            lines += [r"\midrule", heading, *map(_row, block.droplevel(0).itertuples())]
        lines += [r"\bottomrule", r"\end{tabular}\par\smallskip"]
    return "\n".join([*lines, escape(" ".join(filter(None, remarks))), r"\par\endgroup", ""])


def _row(cells: Sequence[object]) -> str:
    return " & ".join(escape(str(cell)) for cell in cells) + r" \\"
