"""MkDocs hooks that bring the notebooks, the examples and the changelog into the site.

The pages link to them as `../notebooks/...`, which is right in a clone but outside `docs/`.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
OUTSIDE = {"notebooks": "*.ipynb", "examples": "*.py"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the changelog to the site as a page, and the other files as downloads."""
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "CHANGELOG.md", content=changes))
    for folder, pattern in OUTSIDE.items():
        for path in sorted((ROOT / folder).glob(pattern)):
            name, included = f"{folder}/{path.name}", InclusionLevel.INCLUDED
            files.append(File(name, str(ROOT), config.site_dir, False, inclusion=included))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point a page's links at those copies."""
    return re.sub(rf"\]\(\.\./(?={'|'.join(OUTSIDE)}|CHANGELOG)", "](", markdown)
