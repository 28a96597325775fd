"""Writes the chosen tables and figures, and the pages that show them: the paper's, ours, and the problems'."""

import re
from pathlib import Path

from hjb_ac.common.errors import InputError
from hjb_ac.experiments import overview, problem_gallery
from hjb_ac.experiments.audit import tables as audit_tables
from hjb_ac.experiments.boundaries import tables as boundary_tables
from hjb_ac.experiments.choices import tables as choice_tables
from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.grid import tables as grid_tables
from hjb_ac.experiments.jumps import tables as jump_tables
from hjb_ac.experiments.limit import tables as limit_tables
from hjb_ac.experiments.options import tables as option_tables
from hjb_ac.experiments.paper import plots, recipes
from hjb_ac.experiments.paper import tables as paper_tables
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.relatives import tables as relative_tables
from hjb_ac.experiments.speed import tables as bench_tables
from hjb_ac.experiments.systems import tables as system_tables
from hjb_ac.experiments.textbook import ablation, estimates
from hjb_ac.experiments.textbook import tables as field_tables
from hjb_ac.experiments.using import tables as using_tables
from hjb_ac.experiments.walls import tables as wall_tables
from hjb_ac.storage.folder import write_atomically, write_figure

TABLES = paper_tables.TABLES + overview.TABLES + grid_tables.TABLES + system_tables.TABLES
TABLES += boundary_tables.TABLES + wall_tables.TABLES + choice_tables.TABLES + using_tables.TABLES
TABLES += field_tables.TABLES + ablation.TABLES + option_tables.TABLES + audit_tables.TABLES + estimates.TABLES
TABLES += jump_tables.TABLES + relative_tables.TABLES + recipes.TABLES + limit_tables.TABLES + bench_tables.TABLES
FIGURES = plots.FIGURES + estimates.FIGURES + relative_tables.FIGURES + bench_tables.FIGURES + problem_gallery.FIGURES
PARTS = {"paper": paper_tables.TABLES + plots.OF_THE_PAPER}
PARTS["rest"] = [exhibit for exhibit in TABLES + FIGURES if exhibit not in PARTS["paper"]]
PAGES = {
    "paper": (
        "paper.md",
        """# The paper, reproduced

The tables and figures of Cohen, Hebner, Jiang and Sirignano, under their numbers. "Published" is the paper's figure,
and "reproduced" is `recipe=paper` at seed 0. MSE is the mean squared error; RE is that over the mean square of the
exact answer, with no root taken. [The manual](../docs/results.md) lists the settings that the paper leaves out.
""",
    ),
    "rest": (
        "README.md",
        """# Results

This page holds our own results. [The paper's tables and figures](paper.md) have a page of their own, and
[the built-in problems](problems.md) another.

`make tables figures` generates these pages from `records/`, where each run has left its config, commit and hardware.
"Fast" is the default recipe, and "reproduced" is `recipe=paper`. Each table is in `tables/` as Markdown, LaTeX and CSV.
""",
    ),
}
COMPANIONS = {"effort": "convergence", "audit": "audit_misses"}  # a table that is built with the one named


def choose(what: str, only: list[str], part: str | None = None) -> list[Exhibit]:
    """All exhibits of a kind and of a part, or those named: 7 stands for table07 or figure07."""
    offered = {"tables": TABLES, "figures": FIGURES, "all": TABLES + FIGURES}[what]
    offered = [exhibit for exhibit in offered if part is None or exhibit in PARTS[part]]
    chosen = []
    for wanted in only:
        names = {wanted, f"table{wanted:0>2}", f"figure{wanted:0>2}", COMPANIONS.get(wanted)}
        if not (found := [exhibit for exhibit in offered if exhibit.name in names]):
            raise InputError(
                f"There is no {wanted!r} among the {what}. Choose from: {', '.join(e.name for e in offered)}."
            )
        chosen += found
    return chosen or offered


def quoting_pages(results: Results) -> list[Path]:
    """The pages beside the results folder that may quote its tables."""
    return [*results.folder.parent.glob("README.md"), *results.folder.parent.glob("docs/*.md")]


def with_tables(text: str, results: Results) -> str:
    """A page with the content between each <!-- table NAME --> and <!-- end --> replaced by that table."""

    def table(match: re.Match[str]) -> str:
        path = results.folder / "tables" / f"{match[1]}.md"
        body = path.read_text(encoding="utf-8").split("\n\n", 1)[1] if path.exists() else match[2]
        return f"<!-- table {match[1]} -->\n{body}<!-- end -->"

    return re.sub(r"<!-- table (\w+) -->\n(.*?)<!-- end -->", table, text, flags=re.S)


def build(results: Results, chosen: list[Exhibit], *, pdf: bool = False) -> None:
    tables, figures = results.folder / "tables", results.folder / "figures"
    for exhibit in chosen:
        drawn = exhibit.draw(results, exhibit.title)
        if exhibit in TABLES:
            for suffix, text in (("md", drawn.markdown()), ("tex", drawn.latex()), ("csv", drawn.csv())):
                write_atomically(tables / f"{exhibit.name}.{suffix}", text)
        else:
            for suffix in ("png", "pdf")[: 1 + pdf]:
                write_figure(figures / f"{exhibit.name}.{suffix}", drawn)

    for part, (file, introduction) in PAGES.items():
        page = [introduction]
        for exhibit in PARTS[part]:
            if exhibit in TABLES and (path := tables / f"{exhibit.name}.md").exists():
                page += [f"## {exhibit.title}\n", path.read_text(encoding="utf-8").split("\n\n", 1)[1]]
        shown = [
            f"![{e.title}](figures/{e.name}.png)\n"
            for e in PARTS[part]
            if e in FIGURES and e not in problem_gallery.FIGURES
        ]
        write_atomically(results.folder / file, "\n".join([*page, "## Figures\n", *shown]))
    write_atomically(results.folder / "problems.md", problem_gallery.page(results))
    if not results.quick:
        for path in quoting_pages(results):
            text = path.read_text(encoding="utf-8")
            if (updated := with_tables(text, results)) != text:
                write_atomically(path, updated)
