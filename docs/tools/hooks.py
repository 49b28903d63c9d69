"""MkDocs hooks. The site has the repository's layout, so that one relative link serves both."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
PUBLISHED = (
    "README.md",
    "docs/*.md",
    "docs/pictures/*.png",
    "docs/tools/site.css",
    "examples/*.toml",
    "kernels/*.md",
    "models/*.md",
    "notebooks/*.ipynb",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = sorted(path.relative_to(ROOT) for pattern in PUBLISHED for path in ROOT.glob(pattern))
    own = [File(str(path), str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    notebooks = [
        File.generated(config, path.with_suffix(".md").as_posix(), content=notebook_page(path))
        for path in paths
        if path.suffix == ".ipynb"
    ]
    return Files([*theme, *own, *notebooks])


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Link to a notebook's page. A git host needs a table's pipes escaped in code; MkDocs not."""
    markdown = re.sub(r"(notebooks/\w+)\.ipynb\)", r"\1.md)", markdown)
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def notebook_page(path: Path) -> str:
    """A notebook with its saved outputs, as Markdown."""
    parts = []
    for cell in json.loads((ROOT / path).read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        parts.extend(map(output_text, cell.get("outputs", [])))
    return "\n\n".join([*parts, f"[Download this notebook]({path.name})"])


def output_text(output: dict[str, Any]) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        png = "".join(data["image/png"]).replace("\n", "")
        return f'<img alt="The plot that the code above draws" src="data:image/png;base64,{png}">'
    text = "".join(output.get("text") or data["text/plain"]).rstrip()
    return f'```text title="Output"\n{text}\n```'
