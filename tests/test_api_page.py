"""The API page has every public signature, and the manual's links and paths lead somewhere."""

import re
import runpy
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

import stcluster as stc

ROOT = Path(__file__).parents[1]
NAMESPACES = {
    "stc": stc,
    **{f"stc.{n}": getattr(stc, n) for n in ("models", "plot", "distributions", "kernels")},
}
FENCED_CODE = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
INLINE_CODE = re.compile(r"(`+).+?\1")
LINK_TARGET = re.compile(r"\]\(([^)\s]+)[^)]*\)")


def pages():
    """Hidden folders are not entered, since virtual environments hold other projects' pages."""
    folders = [f for f in ROOT.iterdir() if f.is_dir() and not f.name.startswith(".")]
    own = [folder for folder in folders if not (folder / "pyvenv.cfg").exists()]
    return [*ROOT.glob("*.md"), *(page for folder in own for page in folder.rglob("*.md"))]


def prose(page):
    return FENCED_CODE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text.strip().lower()).replace(" ", "-") for text in headings}


def broken_links(page):
    broken = []
    for link in LINK_TARGET.findall(INLINE_CODE.sub("", prose(page))):
        url = urlsplit(link)
        if url.scheme or url.netloc:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        has_anchor = url.fragment and target.suffix == ".md"
        if not target.exists() or (has_anchor and url.fragment not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("prefix", NAMESPACES)
def test_the_api_page_lists_exactly_the_public_names(prefix):
    written = re.findall(r"`(stc\.[\w.]+)", prose(ROOT / "docs" / "api.md"))
    listed = {
        name.removeprefix(f"{prefix}.").split(".")[0]
        for name in written
        if name.startswith(f"{prefix}.")
    }
    assert listed == set(NAMESPACES[prefix].__all__)


def test_the_api_pages_signatures_are_those_of_the_code():
    with_signatures = runpy.run_path(str(ROOT / "docs/tools/signatures.py"))["with_signatures"]
    assert with_signatures("| `stc.load(stale)` | reads |") == "| `stc.load(path)` | reads |"
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert page == with_signatures(page), "Run: make docs-api"


def test_every_script_and_module_that_a_page_names_exists():
    named = {path for page in pages() for path in re.findall(r"\w+/[\w/]+\.py\b", prose(page))}
    bases = ROOT, ROOT / "stcluster", ROOT / "stcluster" / "zoo"
    assert len(named) > 20
    assert [path for path in named if not any((base / path).exists() for base in bases)] == []


def test_no_relative_link_is_broken():
    found = {page.relative_to(ROOT).as_posix(): broken_links(page) for page in pages()}
    assert {"README.md", "docs/api.md"} <= found.keys()
    assert {page: links for page, links in found.items() if links} == {}


def test_a_missing_file_or_heading_counts_as_broken(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `cell`'s effect\n"
        "[a](#the-cells-effect) [`b`](page.md) [c](https://example.org/c.md) `x[0](code)`\n"
        "```\n# Comment\nx[0](fenced)\n```\n"
        "[d](gone.md) [e](page.md#comment)\n"
    )
    assert broken_links(page) == ["gone.md", "page.md#comment"]
