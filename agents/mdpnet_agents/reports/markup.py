"""Tables as Markdown and LaTeX, with every name escaped."""

import re
import unicodedata
from collections.abc import Sequence
from typing import TypeAlias

from mdpnet_agents.utils import tables
from mdpnet_env.utils.checks import printable

Cells: TypeAlias = Sequence[Sequence[str]]  # The headings first.


def _commands(characters: str, names: str, form: str) -> dict[str, str]:
    return {character: form % name for character, name in zip(characters, names.split(), strict=True)}


# Only what LaTeX's default fonts have, so that the tables need no more packages.
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    # In braces, these cannot continue the command that ends the row above, or join in a ligature.
    **{mark: f"{{{mark}}}" for mark in "[]*`'"},
    **_commands("\\~^<>|–—…", "backslash asciitilde asciicircum less greater bar endash emdash ellipsis", r"\text%s{}"),
    **_commands("‘’“”", "left right dblleft dblright", r"\textquote%s{}"),
    **_commands("ßæÆœŒøØłŁı", "ss ae AE oe OE o O l L i", r"\%s{}"),
    **_commands("±×÷·≤≥≈≠∞→←", "pm times div cdot le ge approx neq infty to gets", r"$\%s$"),
    **_commands("αβγδεζηθικλμ", "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu", r"$\%s$"),
    **_commands("νξπρστυφχψω", "nu xi pi rho sigma tau upsilon phi chi psi omega", r"$\%s$"),
    **_commands("ΓΔΘΛΞΠΣΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega", r"$\%s$"),
    **_commands("⁰¹²³⁴⁵⁶⁷⁸⁹°", r"0 1 2 3 4 5 6 7 8 9 \circ", "$^%s$"),
    **_commands("₀₁₂₃₄₅₆₇₈₉", "0 1 2 3 4 5 6 7 8 9", "$_%s$"),
    '"': r"\texttt{\char34}",
    "−": "$-$",
}
_ACCENTS = _commands(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "` ' ^ ~ = u . \" r H v c", r"\%s"
)
LATEX_HEAD = "% Needs \\usepackage{booktabs} and \\usepackage{graphicx}.\n"


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    parts = unicodedata.normalize("NFD", character)
    letter, accent = parts[0], _ACCENTS.get(parts[1:])
    if accent and letter.isascii() and letter.isalpha():
        return f"{accent}{{{letter}}}"
    return rf"$\langle$U+{ord(character):04X}$\rangle$"


def latex_text(text: str) -> str:
    """ASCII that pdfLaTeX sets as this text. A character that its fonts lack is shown by its code point."""
    escaped = "".join(map(_latex_character, printable(text)))
    return re.sub("(?<![^ ]) | $", "~", re.sub("-(?=-)", "-{}", escaped))  # LaTeX would drop these spaces.


def markdown_text(text: str) -> str:
    """Escapes what starts markup, HTML, an entity, a formula or a link, also in GitHub's dialect."""
    return re.sub(r"([\\`*_\[\]<>|&~$#!@]|:(?=//)|(?<=www)\.)", r"\\\1", printable(text))


def markdown_section(title: str, above: Sequence[str], cells: Cells, words: int, below: Sequence[str]) -> str:
    """A heading, and a table between paragraphs. The first `words` columns hold words, and the others numbers."""
    lines = tables.markdown([[markdown_text(cell) for cell in row] for row in cells], words=words)
    # A note may begin with a name, and so with what would start a list.
    notes = [re.sub(r"^\s*(\d*)([-+=.)])", r"\1\\\2", markdown_text(line)) for line in below]
    return "\n\n".join([f"## {markdown_text(title)}", *map(markdown_text, above), lines, *notes]) + "\n"


def latex_table(caption: str, cells: Cells, words: int, below: Sequence[str]) -> str:
    """A floating table. The first `words` columns hold words, and the others numbers."""
    head, *rows = cells

    def line(row: Sequence[str]) -> str:
        numbers = [re.sub(r"^-(?=\d)", "$-$", latex_text(cell)) for cell in row[words:]]
        return " & ".join([*map(latex_text, row[:words]), *numbers]) + r" \\"

    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{latex_text(caption)}.}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{'l' * words}{'r' * (len(head) - words)}}}",
            r"\toprule",
            line(head),
            r"\midrule",
            *map(line, rows),
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\par\smallskip{{\footnotesize {latex_text(' '.join(below))}\par}}",
            r"\end{table}",
            "",
        ]
    )
