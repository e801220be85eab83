"""Hooks for MkDocs, which add the README and the examples to the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in sorted((ROOT / "examples").glob("*.py")):
        page = f"# {path.name}\n\n```python\n{path.read_text()}```\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)


def on_page_content(html, **_):
    # Parameters that share an entry would all show the default of the first.
    html = re.sub(r", default:\s*<code>.*?</code>\s*", "", html, flags=re.S)
    return html.replace("[1]_", "[1]").replace(".. [1]", "[1]")
