"""What a report is made of. All text is plain; `page` turns it into HTML."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from hpcmf.campaign.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plot(NamedTuple):
    """`name` is safe as a file name: it holds nothing that the user wrote."""

    name: str
    figure: "Figure"
    caption: str


class Notice(NamedTuple):
    text: str


class Statement(NamedTuple):
    """A few words that say what it is about, and its paragraphs."""

    subject: str
    paragraphs: Sequence[str]


class Failure(NamedTuple):
    summary: str
    details: str


Part = str | Table | Plot | Notice | Statement | Failure


class Report(NamedTuple):
    """`summary` is what `hpcmf status --json` prints. Sections with no parts are not shown."""

    title: str
    headline: str
    summary: Mapping[str, Any]
    sections: Mapping[str, Sequence[Part]]

    @property
    def figures(self) -> dict[str, "Figure"]:
        parts = (part for section in self.sections.values() for part in section)
        return {part.name: part.figure for part in parts if isinstance(part, Plot)}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
