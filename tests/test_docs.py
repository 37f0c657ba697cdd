"""The docs' examples run, their links lead somewhere, and the reference is whole."""

import re
import runpy

import pytest
from support import ROOT, launch

import fem_instanton as fi

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def case(page):
    return pytest.param(
        page,
        id=page.name,
        marks=[pytest.mark.slow] * (page.name in ("recipes.md", "parameters.md")),
    )


@pytest.mark.parametrize("page", list(map(case, filter(examples, PAGES))))
def test_examples(page, tmp_path):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (tmp_path / "example.py").write_text("\n".join(examples(page)), "utf-8")
    output = launch("example.py", cwd=tmp_path)
    assert "Warning" not in output
    if page.name == "README.md":
        assert len(examples(page)[0].splitlines()) < 20
        assert float(re.search(r"Instanton\n +action +(\S+)", output)[1]) == pytest.approx(
            15.9, 5e-3
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor and target.name != "api.md":  # whose anchors the site's build checks
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_reference_has_the_exports_and_what_they_return_but_no_internals():
    pytest.importorskip("sphinx")
    public = runpy.run_path(str(ROOT / "docs" / "extensions" / "api_reference.py"))["public"]
    names = {item.__name__ for item in public()}
    assert names >= {*fi.__all__, "Leg", "Rate", "Passage", "EdgeState", "Estimate", "barkley"}
    assert not names & {"Origin", "Frames", "WeakForm"}
