"""Finds a user's module and the files in its folder, without running any."""

import importlib.machinery
import importlib.util
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from mdpnet_agents.jobs.versions import digest_of_tree
from mdpnet_agents.utils.files import outputs_in

MAX_FILES = 10_000
_KEY = "[0-9a-f]" * 32
_LEFT_OUT = (".*", "__pycache__", "*.log", "*.out", f"jobs/{_KEY}.json", f"policies/{_KEY}")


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


def _walk(folder: Path) -> Iterator[Path]:
    outputs = outputs_in(folder)
    for path in folder.glob("*"):
        if path.name in outputs or any(map(path.match, _LEFT_OUT)) or not os.access(path, os.R_OK):
            continue
        if path.is_file():
            yield path
        elif not any(os.path.exists(path / mark) for mark in ("pyvenv.cfg", "conda-meta")):
            yield from _walk(path)


def files_in(folder: Path) -> list[Path]:
    """List a folder's files, less hidden ones, logs, Python environments and our outputs. Stop past `MAX_FILES`."""
    return list(itertools.islice(_walk(folder), MAX_FILES + 1))


def sources(place: Path) -> list[Path]:
    """List the Python files in a module's folder or, if that is crowded, those at its top and in its packages."""
    if len(found := files_in(place.parent)) > MAX_FILES:
        packages = [place, *(one.parent for one in place.parent.glob("*/__init__.py"))]
        found = list(itertools.chain(place.parent.glob("*.py"), *map(files_in, packages)))
    return [path for path in found if path.suffix == ".py"]
