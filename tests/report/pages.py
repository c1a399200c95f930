"""Reading a report back as a browser would."""

from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

from hpcmf.report.writing import write_report


class Page(HTMLParser):
    """`figures` holds the pieces of text in each image, and `rows` the cells of all tables."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.headings, self.rows, self.figures, self.text = set(), [], [], [], {}, ""
        self._open = None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes, self._open = dict(attributes), tag
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
        if tag == "img":
            svg = ElementTree.fromstring(b64decode(attributes["src"].partition(",")[2]))
            texts = svg.iterfind(".//{*}text")
            self.figures[attributes["alt"]] = [(each.text or "").lstrip("\u200b") for each in texts]

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        self.text += data
        if self._open == "h2":
            self.headings.append(data)
        if self._open in ("td", "th"):
            self.rows[-1][-1] += data

    def row(self, first):
        return next(row for row in self.rows if row[0] == first)


def page_of(directory, plot=()):
    write_report(directory, None, (), plot)
    return Page(directory / "report.html")
