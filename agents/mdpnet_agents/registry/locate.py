"""Tells what an agent's name refers to and finds its files, without loading anything."""

import contextlib
import glob
import os
import re
import zipfile
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mdpnet_agents.policies.saved import METADATA, WEIGHTS
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.names import parse_options
from mdpnet_env.errors import InputError, MissingFileError
from mdpnet_env.utils import checks

_IMPORT = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_ZIP = re.compile(r"(.+?\.zip)(?::(.*))?", re.IGNORECASE)
_OPTIONED = re.compile(r"(.+?):(\s*[\w-]+\s*=.*)")
_BUDGETED = re.compile(r"(.+):(\s*stability[_-]backlog\s*=.*)")
_SCRIPT = re.compile(r"(.+\.py)(?::([\w.]+))?")
_ROW = re.compile(r"([^=:/\\]+)=(.*)")


class Location(NamedTuple):
    kind: Literal["built-in", "zip", "import", "folder"]
    path: Path  # Of a .zip or a training folder. It may not exist.
    options: dict[str, Any]  # Those that follow the name of a .zip or a training folder.


def _how_to_import(script: Path, attribute: str) -> str:
    parts = script.with_suffix("").parts
    if all(part.isidentifier() for part in parts):
        return f"{script} is a file, and an agent is named by its module. Drop the .py: {'.'.join(parts)}:{attribute}"
    module = re.sub(r"\W|^(?=\d)", "_", script.stem)
    return f"Python cannot import {script}. Copy it to {module}.py here, and drop the .py: {module}:{attribute}"


def wrappers_name(options: dict[str, Any]) -> str:
    """Return the `module:attribute` of a .zip's option `wrappers`."""
    if not _IMPORT.fullmatch(name := str(options["wrappers"])) or name.partition(":")[0].endswith(".py"):
        raise InputError(f"wrappers must be module:attribute, such as my_wrappers:wrap, not {checks.shown(name)}.")
    return name


def _is_model(path: str | Path) -> bool:
    """Whether a file is what `model.save` writes, which adds no .zip to a name with a dot."""
    if os.path.isfile(path):
        with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:  # Damage can raise anything.
            return {"data", "policy.pth"} <= set(archive.namelist())
    return False


def locate(name: str | os.PathLike[str], folder: Path | str = "") -> Location:
    """Classify a name, whose paths start at `folder`. An unknown bare word is taken for a misspelt built-in agent."""
    text, typed = os.path.expanduser(name), isinstance(name, str)
    path = Path(folder, text)
    if typed and (builtin.is_built_in(text) or not text):
        return Location("built-in", path, {})
    head, options = match.groups() if not os.path.exists(path) and (match := _OPTIONED.fullmatch(text)) else (text, "")
    file = Path(folder, head if os.path.exists(Path(folder, head)) else f"{head}.zip")  # As `PPO.load` looks.
    if _is_model(file):
        return Location("zip", file, parse_options(options))
    if not os.path.isdir(path) and (match := _ZIP.fullmatch(text)):
        return Location("zip", Path(folder, match[1]), parse_options(match[2] or ""))
    if not os.path.isdir(path) and (match := _SCRIPT.fullmatch(text)):
        script = Path(match[1])
        if not os.path.isdir(Path(folder, match[1].removesuffix(".py").replace(".", "/"), "py")):  # A package named py.
            raise InputError(_how_to_import(script, match[2] or "ATTRIBUTE"))
    match = _BUDGETED.fullmatch(text)
    if match and not os.path.isdir(path) and (os.path.dirname(match[1]) or os.path.exists(Path(folder, match[1]))):
        return locate(Path(match[1]), folder)._replace(options=parse_options(match[2]))
    if typed and not os.path.exists(path) and not os.path.dirname(text.partition(":")[0]):
        return Location("import" if _IMPORT.fullmatch(text) else "built-in", path, {})
    return Location("folder", path.parent if path.name in (METADATA, WEIGHTS) else path, {})


def expand(name: str | os.PathLike[str]) -> list[str | os.PathLike[str]]:
    """List the training folders and .zip files that a glob matches, in order. Any other name stands for itself."""
    text = os.path.expanduser(name)
    match = _ZIP.fullmatch(text) or _BUDGETED.fullmatch(text)
    if not match and not os.path.exists(text) and not glob.glob(text):  # A path may hold a colon and an = too.
        match = _OPTIONED.fullmatch(text)
    pattern, options = match.groups() if match else (text, None)
    if not re.search(r"[*?[]", pattern) or os.path.exists(pattern) or builtin.is_built_in(text):
        return [name]
    found = [one for one in sorted(glob.glob(pattern, recursive=True)) if os.path.isdir(one) or _is_agent_file(one)]
    if not found:
        raise MissingFileError(f"No training folder or .zip matches {checks.shown(pattern)}. Check the path.")
    return [Path(f"{one}:{options}" if options else one) for one in found]


def _is_agent_file(path: str) -> bool:
    return path.lower().endswith(".zip") or os.path.basename(path) == METADATA or _is_model(path)


def split_row(text: str) -> tuple[str, list[str]]:
    """Read `NAME=agent,agent,...` as a row's name and its agents. Any other text is one agent that names itself."""
    is_path = os.path.exists(text) or os.path.exists(text.partition(":")[0])
    if is_path or glob.glob(re.sub("{task}|{track}", "*", text)) or not (match := _ROW.fullmatch(text)):
        return text, [text]
    agents: list[str] = []
    for item in match[2].split(","):
        if agents and ":" in agents[-1] and re.match(r"\s*[\w-]+\s*=", item):
            agents[-1] += f",{item}"  # A further option of the agent before it.
        elif item.strip():
            agents.append(item.strip())
    return match[1], agents
