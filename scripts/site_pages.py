"""A hook for MkDocs. It makes the README the site's first page, and adds the examples and the API reference."""

import importlib
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PUBLIC = (
    *("mdpnet_env", "mdpnet_env.wrappers", "mdpnet_env.jax", "mdpnet_agents"),
    *(f"mdpnet_agents.{name}" for name in ("suite", "rl", "limit", "ssp.solvers", "ssp.bounds")),
)


def _names(module):
    """Its `__all__`. The JAX module is not imported, so that the site needs no extra."""
    if module != "mdpnet_env.jax":
        return importlib.import_module(module).__all__
    return re.findall(r'"(\w+)"', (ROOT / "mdpnet_env/jax/__init__.py").read_text("utf-8").partition("__all__")[2])


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    sections = (f"## {one}\n\n" + "".join(f"::: {one}.{name}\n\n" for name in _names(one)) for one in PUBLIC)
    pages["api.md"] = f"# API reference\n\n{''.join(sections)}"
    examples = (path for path in (ROOT / "examples").rglob("*") if path.suffix in (".py", ".toml"))
    pages |= {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in examples}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../examples/", "](examples/")
