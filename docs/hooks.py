"""MkDocs hooks that add the API's pages, the notebooks, the examples and the changelog to the site.

The pages link to them as `../notebooks/...`, which is right in a clone but outside `docs/`.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
OUTSIDE = {"notebooks": "*.ipynb", "examples": "*.py"}
# The first cell of a row of the table in api.md, and each package that it names.
PACKAGES = re.compile(r"(?<=^\| )`[^|]*`(?= \|)", re.MULTILINE)
PACKAGE = re.compile(r"`([\w.]+)`")


def packages() -> list[str]:
    """The packages in the table of api.md."""
    return PACKAGE.findall("".join(PACKAGES.findall((ROOT / "docs/api.md").read_text("utf-8"))))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the changelog and each package to the site as pages, and the other files as downloads."""
    for package in packages():
        content, unlisted = f"::: {package}", InclusionLevel.NOT_IN_NAV
        files.append(
            File.generated(config, f"api/{package}.md", content=content, inclusion=unlisted)
        )
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "CHANGELOG.md", content=changes))
    for folder, pattern in OUTSIDE.items():
        for path in sorted((ROOT / folder).glob(pattern)):
            name, included = f"{folder}/{path.name}", InclusionLevel.INCLUDED
            files.append(File(name, str(ROOT), config.site_dir, False, inclusion=included))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point a page's links at those files."""
    if page.file.src_uri == "api.md":
        return PACKAGES.sub(lambda cell: PACKAGE.sub(r"[\g<0>](api/\1.md)", cell[0]), markdown)
    return re.sub(rf"\]\(\.\./(?={'|'.join(OUTSIDE)}|CHANGELOG)", "](", markdown)
