"""Finds the source of a user's module, and of the modules beside it that it imports, without running any."""

import ast
import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path

from mdpnet_agents.jobs.versions import digest_of_tree


def locate(module: str, folder: Path) -> Path | None:
    """The file or folder of a module's top package. The study's folder comes first, and the working one last."""
    top = module.partition(".")[0]
    importlib.invalidate_caches()
    spec = importlib.machinery.PathFinder.find_spec(top, [str(folder), *sys.path, os.getcwd()])
    if spec is None and top not in sys.modules:
        spec = importlib.util.find_spec(top)  # An editable install may have a finder of its own.
    place = spec and Path(next(iter(spec.submodule_search_locations or []), str(spec.origin)))
    return place.absolute() if place and place.exists() else None


def is_installed(place: Path) -> bool:
    """Tell whether a module is installed, so that workers must have it and it is not sent to them."""
    top = place.name.partition(".")[0]
    return (
        place.parent.name in ("site-packages", "dist-packages")
        or top in sys.stdlib_module_names
        or top in ("mdpnet_env", "mdpnet_agents")
    )


def installed_digest(place: Path) -> str:
    files = [one for one in place.rglob("*") if one.is_file() and "__pycache__" not in one.parts]
    return digest_of_tree(place.parent, files if place.is_dir() else [place])


def _imports(path: Path, package: list[str]) -> list[list[str]]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError, RecursionError):
        return []  # The job that imports it will say what is wrong.
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            base += node.module.split(".") if node.module else []
            names += [[*base, alias.name] for alias in node.names]
    return names


def sources(module: str, root: Path) -> list[Path]:
    """The files under `root` that importing the module would run, as far as import statements tell."""
    found: dict[Path, None] = {}
    waiting = [module.split(".")]
    while waiting:
        name = waiting.pop()
        for depth in range(1, len(name) + 1):
            stem = root.joinpath(*name[:depth])
            for path in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
                if path not in found and path.is_file() and not is_installed(root / name[0]):
                    found[path] = None
                    waiting += _imports(path, list(path.parent.relative_to(root).parts))
    return list(found)
