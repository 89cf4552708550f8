"""Gives MkDocs the pages from outside this folder, and a reference of every public name."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import lot

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
    pages |= {f"examples/{one.name}": f"examples/{one.name}" for one in ROOT.glob("examples/*.*")}
    for name, source in pages.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    entries = (f"::: lot.{name}" for name in sorted(lot.__all__, key=lambda one: one.swapcase()))
    reference = "\n\n".join(["# API reference", *entries])
    files.append(File.generated(config, "reference.md", content=reference))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository, where those pages are one folder up."""
    return markdown.replace("](docs/", "](").replace("](../", "](")
