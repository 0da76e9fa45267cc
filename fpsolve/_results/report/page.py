"""A result as HTML: one page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from fpsolve._model.parse.names import printable
from fpsolve._results.figures.picture import Picture
from fpsolve._results.files.document import plain
from fpsolve._results.presentation import Presentation
from fpsolve._results.report.equations import problem_html
from fpsolve._results.report.tables import METHOD_NAMES, VERDICTS, WORK, Table

type Images = Sequence[tuple[Picture, bytes]]

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2024; background: white;
       max-width: 58rem; margin: 2.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.25; margin-bottom: .2rem }
h2 { font-size: 1.2rem; margin-top: 2.4rem; padding-bottom: .2rem; border-bottom: 1px solid #d5d9de }
h1 + p, figcaption, dt, summary, footer { color: #56606b }
.status { padding: .6rem .9rem; border-left: 4px solid #009e73; background: #eef8f4 }
.status.note { border-color: #e69f00; background: #fdf6e7 }
.status.failed { border-color: #d55e00; background: #fcefe6 }
.scroll, dd, pre { overflow-x: auto }
table { border-collapse: collapse; margin: 1.2rem 0; font-variant-numeric: tabular-nums;
        overflow-wrap: normal }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem; white-space: nowrap }
th, td { text-align: left; padding: .2rem 1.6rem .2rem 0; vertical-align: top }
th { border-bottom: 1px solid #1c2024; font-weight: 600 }
td { border-bottom: 1px solid #e8ebee }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .6rem 1.6rem;
     align-items: baseline }
dd { margin: 0 } dd div { padding: .25rem 0 }
math { font-size: 1.1em; font-family: 'Latin Modern Math', 'Cambria Math', 'STIX Two Math', math, serif }
pre { background: #f5f6f8; padding: .8rem; font-size: .85rem }
figure { margin: 1.8rem 0; break-inside: avoid } figcaption, footer { font-size: .9rem }
footer { margin-top: 2.4rem }
"""


def page(
    result: Presentation,
    tables: Sequence[Table],
    images: Images,
    versions: Mapping[str, str],
    notes: Sequence[str],
) -> str:
    title = _text(result.problem.title or result._subtitle())
    history = [image for image in images if image[0].name == "convergence"]
    sections = {
        "Problem": problem_html(result),
        "Answer": "".join(map(_table, result._tables())) + _reading(result),
        "Figures": _figures([image for image in images if image[0].name != "convergence"]),
        "Distributions": "".join(_table(table) for table in tables if table.rows),
        "How it was computed": _figures(history) + "".join(map(_table, _method_tables(result))),
    }
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{title}</h1><p>{_text(result._subtitle())}</p>{_status(result, notes)}",
            *(f"<h2>{heading}</h2>{body}" for heading, body in sections.items() if body),
            f"<footer>{_text(', '.join(f'{name} {version}' for name, version in versions.items()))}</footer>",
            "</body></html>",
        ]
    )


def fragment(result: Presentation, images: Images) -> str:
    """For a notebook, which has a style of its own."""
    heading = f"<b>{_text(result.problem.title)}</b><br>" if result.problem.title else ""
    message = f"<p>{_text(result.message)}</p>" if result.message else ""
    body = "".join(map(_table, result._tables())) + message + _figures(images)
    # These classes keep MathJax away from dollar signs in users' text.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}{_text(result._subtitle())}</p>{body}</div>'
    )


def _text(text: str) -> str:
    return escape(printable(text))


def _status(result: Presentation, notes: Sequence[str]) -> str:
    said = [result.message, *notes]
    kind = "failed" if result.status else "note" if any(said) else ""
    if not result.status and result._compared and any(quantity.agrees for quantity in result.values()):
        partly = any(quantity.agrees is None for quantity in result.values())
        said.insert(0, "The two methods agree" + (" on all that both could see." if partly else "."))
    if not result.status and len(result) and result._is_solved:
        said.insert(0, "Answered.")
    return f'<p class="status {kind}">{_text(" ".join(filter(None, said)))}</p>' if any(said) else ""


def _reading(result: Presentation) -> str:
    meanings = {
        "pde": "The error of finite elements covers the mesh, the curved boundary and the truncation.",
        "paths": "The error of the paths covers sampling, at 99.9%, and the bias of a step not set by hand.",
    }
    said = [meanings[method] for method in result._answers if method in meanings]
    if result._compared:
        said.append("A correct run disagrees in under 1 of 1,000 seeds, all verdicts together.")
    return f"<p><small>{' '.join(said)}</small></p>" if said and len(result) else ""


def _table(table: Table) -> str:
    def cell(text: str) -> str:
        alarm = f'<b style="color:#c24100">{text}</b>'
        return f"<td>{alarm if text == VERDICTS[False] else _text(text)}</td>"

    caption = f"<caption>{_text(table.title)}</caption>" if table.title else ""
    head = "".join(f"<th>{_text(column)}</th>" for column in table.columns)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in table.cells())
    content = f"{caption}<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return f'<div class="scroll"><table>{content}</table></div>'


def _figures(images: Images) -> str:
    return "".join(
        f'<figure><img style="width:{picture.size[0] * 105:.0f}px;max-width:100%" '
        f'alt="{_text(picture.name)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        f"<figcaption>{_text(picture.caption)}</figcaption></figure>"
        for picture, png in images
    )


def _method_tables(result: Presentation) -> list[Table]:
    tables = []
    for method, answer in result._answers.items():
        title = METHOD_NAMES.get(method, method).capitalize().replace("carlo", "Carlo")
        rows = [[key.replace("_", " "), _detail(value)] for key, value in plain(answer.details).items()]
        rows += [[f"splitting: {k}", _detail(v)] for k, v in answer.details.get("splitting", {}).items()]
        tables.append(Table(title, ["setting", "value"], [row for row in rows if row[1] is not None]))
        steps = [[f"{r['work']:,.0f}", f"{r['seconds']:.2f}", f"{r['error']:.1e}"] for r in answer.history]
        work = WORK.get(method, "work")
        tables.append(Table(f"{title}: history", [work, "seconds", "worst relative error"], steps))
    return [table for table in tables if table.rows]


def _detail(value: Any) -> object | None:
    """A number, a word or a short list of them; anything larger is left to result.json."""
    if isinstance(value, list) and len(value) <= 8 and not any(isinstance(v, list | dict) for v in value):
        return ", ".join(f"{v:.6g}" if isinstance(v, float) else str(v) for v in value) or None
    return None if isinstance(value, list | dict) else value
