"""A report as one HTML page, which has no script and refers to no other file."""

from base64 import b64encode
from html import escape
from importlib.resources import files

from hpcmf.campaign.tables import Table
from hpcmf.report.canvas import WIDTH, rendered
from hpcmf.report.parts import Failure, Notice, Part, Plot, Report, Statement, counted

MOST_ROWS_IN_SIGHT = 24
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page_of(report: Report) -> str:
    sections = {title: parts for title, parts in report.sections.items() if parts}
    links = "".join(f'<a href="#{_anchor(title)}">{title}</a>' for title in sections)
    body = "\n".join(
        f'<section id="{_anchor(title)}">\n<h2>{title}</h2>\n{"".join(map(_part, parts))}\n</section>'
        for title, parts in sections.items()
    )
    summary = report.summary
    badges = f'<span class="badge {escape(summary["state"])}">{escape(summary["state"])}</span>'
    for count, noun in (len(summary["warnings"]), "warning"), (summary["failed"], "failed evaluation"):
        badges += f'<span class="badge">{counted(count, noun)}</span>' if count else ""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(report.title)} · hpcmf</title>
<style>
{files(__package__).joinpath("page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<header>
<h1>{escape(report.title)}</h1>{badges}
<p>{escape(report.headline)}</p>
<nav>{links}</nav>
</header>
<main>
{body}
</main>
</body>
</html>
"""


def _anchor(title: str) -> str:
    return title.lower().replace(" ", "-").replace("'", "")


def _part(part: Part) -> str:
    match part:
        case Plot(name, figure, caption):
            # As an image, an SVG keeps its ids and styles to itself.
            source = f"data:image/svg+xml;base64,{b64encode(rendered(figure, 'svg')).decode()}"
            image = f'<img src="{source}" alt="{name}">'
            wide = ' class="wide"' if figure.get_figwidth() > WIDTH else ""
            return f"<figure{wide}><div>{image}</div><figcaption>{escape(caption)}</figcaption></figure>"
        case Notice(text):
            return f'<p class="notice">{escape(text)}</p>'
        case Statement(subject, paragraphs):
            text = "".join(f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs)
            return f'<div class="statement"><h3>{escape(subject)}</h3>{text}</div>'
        case Failure(summary, details):
            return f"<details><summary>{escape(summary)}</summary><pre>{escape(details)}</pre></details>"
        case str():
            return f"<p>{escape(part)}</p>"
    return _table(part)


def _table(table: Table) -> str:
    header, *rows = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * len(table)], table, strict=False)
    )
    html = f"<table><thead>{header}</thead><tbody>{''.join(rows)}</tbody></table>"
    if len(rows) > MOST_ROWS_IN_SIGHT:
        return f'<div class="table"><div class="long">{html}</div><small>{len(rows):,} rows</small></div>'
    return f'<div class="table"><div>{html}</div></div>'
