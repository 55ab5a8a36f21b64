"""Adds the README and the tutorials to the site, as pages."""

import re
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]


def on_files(files: Any, config: Any) -> Any:
    pages: dict[str, str | bytes] = {}
    listed = []
    for path in sorted(ROOT.glob("tutorials/*.ipynb")):
        notebook = nbformat.read(path, 4)
        text, made = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
        pages |= {f"tutorials/{name}": image for name, image in made["outputs"].items()}
        pages[f"tutorials/{path.stem}.md"] = text
        listed.append(f"1. [{text.splitlines()[0].lstrip('# ')}]({path.stem}.md)")
    pages["tutorials/index.md"] = "# Tutorials\n\n" + "\n".join(listed)
    readme = (ROOT / "README.md").read_text().replace("](tutorials)", "](tutorials/index.md)")
    pages["index.md"] = re.sub(r"\]\(docs/", "](", readme)
    pages["CONTRIBUTING.md"] = re.sub(r"\]\(docs/", "](", (ROOT / "CONTRIBUTING.md").read_text())
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files
