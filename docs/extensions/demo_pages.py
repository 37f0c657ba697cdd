"""A page for each demo, from its docstring, picture and source, and their cards in gallery.md."""

import ast
import base64
import json
import re
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).parents[1]
DEMOS = DOCS.with_name("demos")
PAGES = DOCS / "demos"  # written at each build, and not under version control
CARDS = "<!-- The site shows a card for each demo here. -->"


def fenced(code: str, language: str = "python") -> str:
    return f"````{language}\n{code.strip()}\n````"


def docstring(script: Path) -> str:
    return ast.get_docstring(ast.parse(script.read_text("utf-8"))) or script.stem


def picture(script: Path, root: str) -> str:
    file = f"images/{script.stem}.png"
    return f"![The result of {script.name}]({root}{file})" if (DOCS / file).exists() else ""


def script_page(script: Path) -> str:
    code = re.sub(r'\A""".*?"""', "", script.read_text("utf-8"), flags=re.DOTALL)
    parts = [f"# {script.stem}", docstring(script), picture(script, "../"), "## Running it"]
    parts += [fenced(f"python demos/{script.name}  # --help lists the parameters", "sh")]
    return "\n\n".join([*parts, "## Source", fenced(code)])


def shown(data: dict, name: str) -> str:
    """A cell's stored output. A picture is written beside the page."""
    if "image/png" not in data:
        return fenced("".join(data["text/plain"]), "text")
    (PAGES / f"{name}.png").write_bytes(base64.b64decode(data["image/png"]))
    return f"![The picture that this cell draws]({name}.png)"


def notebook_page(notebook: Path) -> str:
    parts = []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(fenced(text) if cell["cell_type"] == "code" else text.replace("../docs", ".."))
        for output in cell.get("outputs", []):
            if "data" in output:  # and not what was printed
                parts.append(shown(output["data"], f"{notebook.stem}_{len(parts)}"))
    parts.insert(1, f"Run this page as a notebook: [{notebook.name}](../../demos/{notebook.name}).")
    return "\n\n".join(parts)


def write_pages(app: Sphinx) -> None:
    PAGES.mkdir(exist_ok=True)
    for old in PAGES.iterdir():
        old.unlink()
    pages = {file.stem: script_page(file) for file in DEMOS.glob("*.py")}
    pages |= {file.stem: notebook_page(file) for file in DEMOS.glob("*.ipynb")}
    for name, text in pages.items():
        (PAGES / f"{name}.md").write_text(text + "\n", "utf-8")


def cards() -> str:
    items = [
        f"- {picture(script, '')} [{script.stem}](demos/{script.stem}.md)"
        f" {docstring(script).splitlines()[0]}"
        for script in sorted(DEMOS.glob("*.py"))
    ]
    listing = ["```{container} cards", *items, "```"]
    return "\n".join([*listing, "```{toctree}", ":hidden:", ":glob:", "", "demos/*", "```"])


def link_pages(app: Sphinx, page: str, source: list[str]) -> None:
    """A link to a demo's file leads to its page."""
    text = re.sub(r"\]\(\.\./demos/(\w+)\.(py|ipynb)\)", r"](demos/\1.md)", source[0])
    source[0] = text.replace("](../demos)", "](gallery.md)").replace(CARDS, cards())


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_pages)
