"""One table as Markdown, LaTeX and CSV. Text is escaped for each, so it stays text."""

import csv
import io
import math
import re
from dataclasses import dataclass, field
from typing import Any

_LATEX = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"${c}$" for c in "<>|*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "]": "{]}"},
    **{"ζ": r"$\zeta$", "ψ": r"$\psi$", "β": r"$\beta$", "δ": r"$\delta$", "ε": r"$\varepsilon$", "λ": r"$\lambda$"},
    **{"±": r"$\pm$", "×": r"$\times$", "−": "$-$", "–": "--", "†": r"$\dagger$", "‡": r"$\ddagger$", "≤": r"$\le$"},
    **{"″": "$''$", "²": "$^2$", "ḡ": r"$\bar g$", "Δ": r"$\Delta$", "÷": r"$\div$", "π": r"$\pi$", "η": r"$\eta$"},
}


@dataclass(frozen=True)
class Number:
    """A figure with its standard error, or its range over seeds, and a mark that a note explains."""

    value: float | None
    spec: str = ".2e"
    error: float | None = None
    span: tuple[float, float] | None = None
    mark: str = ""

    def __str__(self) -> str:
        if self.value is None or not math.isfinite(self.value):
            return "not finite"
        text = format(self.value, self.spec)
        if self.error is not None:
            text += f" ± {format(self.error, '.0e' if self.spec.endswith('e') else self.spec)}"
        if self.span is not None:
            low, high = (format(end, ".1e" if self.spec.endswith("e") else self.spec) for end in self.span)
            text += f" [{low}, {high}]"
        text = re.sub(r"(?<![\d.])0(\.0*)?e\+00", "0", text)
        return re.sub(r"e\+?(-?)0?(\d)", r"e\1\2", text) + (f" {self.mark}" if self.mark else "")


Cell = str | Number | None


def csv_text(rows: list[list[Any]]) -> str:
    """A spreadsheet would run text that starts like a formula, so that gets a leading apostrophe."""
    text = io.StringIO()
    guarded = ([f"'{c}" if isinstance(c, str) and c.startswith(tuple("=+-@\t\r")) else c for c in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(guarded)
    return text.getvalue()


def _shown(cell: Cell) -> str:
    return "–" if cell is None else " ".join(str(cell).split())


def _markdown(cell: Cell) -> str:
    return _shown(cell) if isinstance(cell, Number) else re.sub(r"([\\|*_<`\[$])", r"\\\1", _shown(cell))


def _latex(cell: Cell) -> str:
    text = "".join(_LATEX.get(c, c) for c in _shown(cell))
    return re.sub(r"(?<![\de])-(?=\d)|(?<=\de)-", "$-$", text) if isinstance(cell, Number) else text


def worst(values: list[float | None], spec: str = ".1e") -> Number:
    """A run that diverged has no figure, and spoils the cell."""
    known = [value for value in values if value is not None]
    return Number(max(known) if len(known) == len(values) else None, spec)


@dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[Cell]]
    notes: list[str] = field(default_factory=list)

    def _lines(self) -> list[list[Cell]]:
        return [[*self.header], *self.rows]

    def markdown(self) -> str:
        lines = ["| " + " | ".join(map(_markdown, row)) + " |" for row in self._lines()]
        lines.insert(1, "|" + "---|" * len(self.header))
        return "\n\n".join([f"**{_markdown(self.title)}**", "\n".join(lines), *map(_markdown, self.notes)]) + "\n"

    def latex(self) -> str:
        caption = re.sub(r"^Table \d+\. ", "", self.title)  # LaTeX numbers it
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in self._lines())
        lines = [
            r"% Needs \usepackage{booktabs,graphicx}",
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(caption)}}}",
        ]
        lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"]
        lines += [rf"\begin{{tabular}}{{{'l' * len(self.header)}}}", r"\toprule", header, r"\midrule", *rows]
        lines += [r"\bottomrule", r"\end{tabular}}"]
        lines += [rf"\par\smallskip{{\footnotesize\raggedright {_latex(note)}\par}}" for note in self.notes]
        return "\n".join([*lines, r"\end{table}", ""])

    def csv(self) -> str:
        """Numbers stay numbers: a standard error or a range gets columns of its own."""
        columns: list[list[Any]] = []
        for name, *cells in zip(*self._lines(), strict=True):
            figures = [c if isinstance(c, Number) else Number(None) for c in cells]
            columns.append([name, *(c.value if isinstance(c, Number) else c for c in cells)])
            extras: dict[str, list[Any]] = {
                "standard error": [f.error for f in figures],
                "min": [f.span and f.span[0] for f in figures],
                "max": [f.span and f.span[1] for f in figures],
                "mark": [f.mark or None for f in figures],
            }
            columns += [
                [f"{name} {label}", *values] for label, values in extras.items() if any(v is not None for v in values)
            ]
        return csv_text(
            [[float(f"{c:.6g}") if isinstance(c, float) else c for c in row] for row in zip(*columns, strict=True)]
        )
