"""Put a measured table into its place in the docs."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from cellgrade.pipeline.outputs.safe_writing import atomic_file
from cellgrade.pipeline.reports.markdown import markdown_table


def publish(page: str | Path, block: str, content: str | pd.DataFrame) -> None:
    """Print the content, and write it between `<!-- block -->` and `<!-- /block -->` in the page.

    A page or block that does not exist yet is added.
    """
    page = Path(page)
    body = content if isinstance(content, str) else markdown_table(content)
    print(body)
    marked = f"<!-- {block} -->\n{body.strip()}\n<!-- /{block} -->"
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    name = re.escape(block)
    text, found = re.subn(f"<!-- {name} -->.*?<!-- /{name} -->", lambda _: marked, text, flags=re.S)
    with atomic_file(page) as temporary:
        temporary.write_text(text if found else f"{text}\n{marked}\n", encoding="utf-8")
