"""One table, written as HTML, Markdown or LaTeX. Names are always escaped."""

import html
import re
from typing import NamedTuple

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {"*": "{*}"} | {character: "\\" + character for character in "&%$#_{}"}


class Best(str):
    """A cell to set in bold."""


class Table(NamedTuple):
    title: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    names: int = 1  # leading columns of text; the others hold figures

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            texts = [
                f"<b>{html.escape(c)}</b>" if isinstance(c, Best) else html.escape(c) for c in cells
            ]
            kinds = ["name"] * self.names + ["figure"] * (len(cells) - self.names)
            pairs = zip(kinds, texts, strict=True)
            return (
                f"<tr>{''.join(f'<{tag} class={kind}>{text}</{tag}>' for kind, text in pairs)}</tr>"
            )

        body = "\n".join(line("td", row) for row in self.rows)
        table = f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"
        return f"<p>{html.escape(self.caption)}</p><div class=wide>{table}</div>"

    def markdown(self) -> str:
        def line(cells: list[str]) -> str:
            texts = (f"**{_markdown(c)}**" if isinstance(c, Best) else _markdown(c) for c in cells)
            return f"| {' | '.join(texts)} |"

        rule = "|" + " --- |" * self.names + " ---: |" * (len(self.header) - self.names)
        heading = [f"## {_markdown(self.title)}", "", _markdown(self.caption), ""]
        return "\n".join([*heading, line(self.header), rule, *map(line, self.rows), ""])

    def latex(self) -> str:
        """Needs the booktabs and longtable packages."""

        def line(cells: list[str]) -> str:
            texts = (
                rf"\textbf{{{_latex(c)}}}" if isinstance(c, Best) else _latex(c) for c in cells
            )
            return " & ".join(texts) + r" \\"

        columns = "l" * self.names + "r" * (len(self.header) - self.names)
        return "\n".join(
            [
                rf"\begin{{longtable}}{{{columns}}}",
                rf"\caption{{{_latex(self.title)}. {_latex(self.caption)}}} \\",
                rf"\toprule {line(self.header)} \midrule \endhead",
                *map(line, self.rows),
                r"\bottomrule",
                "\\end{longtable}\n",
            ]
        )


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
