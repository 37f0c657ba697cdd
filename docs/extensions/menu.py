"""The site's menu, from the table in index.md: its first column heads the pages that it links."""

import re
from pathlib import Path

from sphinx.application import Sphinx


def sections(index: str, pages: list[str]) -> dict[str, list[str]]:
    """Each page stands where it is first linked as a whole, or else at the end."""
    found: dict[str, list[str]] = {}
    heading, left = "", list(pages)
    for first, rest in re.findall(r"^\|([^|]*)\|(.*)", index.split("\n## ")[1], re.MULTILINE):
        heading = first.strip() or heading
        for page in re.findall(r"\]\((\w+)\.md\)", rest):
            if page in left:
                left.remove(page)
                found.setdefault(heading, []).append(page)
    return (found | {"More": left}) if left else found


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        pages = sorted(file.stem for file in Path(app.srcdir).glob("*.md") if file.stem != page)
        for heading, members in sections(source[0], pages).items():
            lines = ["```{toctree}", ":hidden:", f":caption: {heading}", "", *members, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_menu)
    # A new page, demo or export changes these, though their own files are untouched.
    app.connect("env-get-outdated", lambda *_: ["index", "gallery", "api"])
