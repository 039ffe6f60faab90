"""Packs a named agent with every file it uses, so that it can be sent to a worker."""

import dataclasses
import itertools
import os
import pickle
import re
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from mdpnet_agents.jobs import module_files
from mdpnet_agents.jobs.module_files import MAX_FILES
from mdpnet_agents.jobs.packed import TRAINED, PackedAgent
from mdpnet_agents.jobs.versions import digest_of, file_digests, versions
from mdpnet_agents.policies.learners import Registration
from mdpnet_agents.policies.saved import METADATA, WEIGHTS
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.locate import locate, wrappers_name
from mdpnet_agents.registry.names import spelled, unguarded
from mdpnet_agents.registry.vec_wrappers import statistics_beside
from mdpnet_env.errors import InputError, MissingFileError, TooLargeError
from mdpnet_env.network import PRESETS, Network
from mdpnet_env.utils import checks, config_files

MAX_AGENT_BYTES = 256 * 2**20
_LIMIT = f"{MAX_AGENT_BYTES >> 20} MiB or {MAX_FILES:,} files"


def load_network(source: Any, folder: Path) -> Network:
    """Load a preset, a file or a table of keys. Paths start at the study's folder."""
    if isinstance(source, dict):
        return Network.load(_anchored(source, folder))
    if source in PRESETS:
        return Network.load(source)
    if not os.path.exists(path := folder / os.path.expanduser(str(source))) and not path.suffix:
        hint = checks.suggestion(source, PRESETS)
        raise MissingFileError(f"{checks.shown(source)} is no preset, and no file beside the study. {hint}")
    return Network.load(path)


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_anchored(item, folder) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: str(folder / item) if key == "trace" and isinstance(item, str) else _anchored(item, folder)
        for key, item in value.items()
    }


def _fit(paths: Collection[Path]) -> bool:
    return len(paths) <= MAX_FILES and sum(path.stat().st_size for path in paths if path.exists()) <= MAX_AGENT_BYTES


def _read(paths: Mapping[str, Path]) -> dict[str, bytes]:
    if not _fit(paths.values()):
        raise TooLargeError(f"the agent's files pass {_LIMIT}. List fewer, or give its module a folder of its own.")
    return {name: config_files.read_bytes(path, "agent's file", MAX_AGENT_BYTES) for name, path in paths.items()}


def _named(paths: Iterable[Path], root: Path) -> dict[str, Path]:
    """Name files from `root`. One outside it is packed only to be hashed, since the agent reads it where it is."""
    return {
        path.relative_to(root).as_posix() if path.is_relative_to(root) else f".outside/{digest_of(str(path))}": path
        for path in paths
    }


def _listed(names: Sequence[str], folder: Path) -> dict[str, Path]:
    """List the files under an agent's key `files`."""
    found: list[Path] = []
    for name in names:
        if ".." in Path(name).parts:
            raise InputError(f"files: {checks.shown(name)} must lie in the study's folder or below, or be absolute.")
        paths = (folder / name).rglob("*") if (folder / name).is_dir() else [folder / name]
        found += itertools.islice((one for one in paths if not one.is_dir() and one.suffix != ".pyc"), MAX_FILES + 1)
    return _named(found, folder)


def _merged(own: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    if twice := own.keys() & options.keys():
        raise InputError(f"the option {min(twice)} is given in the agent's name and as a key. Keep one.")
    return dict(sorted({**own, **options}.items()))


def _with_options(head: str, options: Mapping[str, Any]) -> str:
    for value in options.values():
        if isinstance(value, str) and re.search(r"[,=]", value):
            raise InputError(f"the option's value {checks.shown(value)} holds a comma or =. Give one value.")
    return f"{head}:{spelled(options, ',')}" if options else head


def _by_name(name: str, options: dict[str, Any], extra: dict[str, Path], folder: Path) -> PackedAgent:
    head, own = builtin.parse_name(name)
    options = builtin.parse_name(head, **_merged(own, options))[1]
    if registration := builtin.registration_of(head):
        return pack_registered(_with_options(head, options), registration, extra)
    if extra:
        raise InputError("files is for a module or a .zip, and a built-in agent reads none. Remove it.")
    model = load_network(str(options.pop("model")), folder) if "model" in options else None
    files = {}
    if "file" in options:
        files, options["file"] = _read({"rule.json": folder / os.path.expanduser(str(options["file"]))}), "rule.json"
    return PackedAgent(_with_options(head, options), versions(rl=False), files, model=model)


def pack_registered(name: str, registration: Registration, extra: dict[str, Path]) -> PackedAgent:
    """Pack a registered agent or learner, with the code of the module or script that defines it."""
    try:
        pickled = cloudpickle.dumps(registration.again)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"{name} cannot be sent to a worker: {error}. Register a factory that makes it.") from None
    if (module := registration.module) is None:
        return PackedAgent(name, versions(rl=False), registration=pickled)
    place = module.__spec__ and module_files.locate(module.__spec__.name, Path.cwd())
    place = place or Path(getattr(module, "__file__", "notebook")).absolute()
    code = _code(name, module.__spec__.name if module.__spec__ else place.stem, place, extra)
    return dataclasses.replace(code, registration=pickled)


def _zipped(path: Path, options: dict[str, Any], extra: dict[str, Path], folder: Path) -> PackedAgent:
    paths = {f"{TRAINED}/{path.name}": path}
    others = {}
    if isinstance(statistics := options.get("normalize"), str):
        options["normalize"] = f"{TRAINED}/statistics/normalize.pkl"
        paths[options["normalize"]] = folder / os.path.expanduser(statistics)
    elif statistics is not False:
        # Other .pkl files may be huge replay buffers, and the reader's warning needs only their names.
        others = {f"{TRAINED}/{one.name}": b"" for one in path.parent.glob("*.pkl")}
        if found := statistics_beside(path):
            paths[f"{TRAINED}/{found.relative_to(path.parent).as_posix()}"] = found
    code = _imported(wrappers_name(options), {}, folder) if "wrappers" in options else PackedAgent("", {})
    name, files = _with_options(f"./{TRAINED}/{path.name}", options), others | code.files | _read(paths | extra)
    return dataclasses.replace(code, name=name, software=versions(rl=True), files=files)


def _imported(name: str, extra: dict[str, Path], folder: Path) -> PackedAgent:
    module = name.partition(":")[0]
    if (place := module_files.locate(module, folder)) is None:
        raise MissingFileError(
            f"there is no module {module}. Put it beside the study. If you meant a built-in agent: "
            f"{checks.suggestion(module, builtin.AGENTS)}"
        )
    return _code(name, module, place, extra)


def _code(name: str, module: str, place: Path, extra: dict[str, Path]) -> PackedAgent:
    if module_files.is_installed(place):
        digest = module_files.installed_digest(place)
        return PackedAgent(name, versions(rl=False), _read(extra), module=module, installed=digest)
    sources = _named(module_files.sources(place), place.parent)
    return PackedAgent(name, versions(rl=False), _read(sources | extra), module=module, folder=place.parent)


def with_folder(agent: PackedAgent, send: bool, listed: bool, say: Callable[[str], None]) -> PackedAgent:
    """Hash every file in the folder of an agent's module, and `send` them or leave the agent to run in this folder.

    A folder that is too large gets a random digest, and only its sources and the files that the user `listed` travel.
    """
    if _fit(found := module_files.files_in(agent.folder) if agent.folder else []):
        files = _read(_named(found, agent.folder or Path()))
        digest = digest_of(file_digests(files))
    elif send and not listed:
        raise TooLargeError(f"{agent.folder} is too large to send, past {_LIMIT}. Name what is needed with --files.")
    else:
        say(f"No result of {agent.name} is reused: {agent.folder} is too large to hash, past {_LIMIT}.")
        files, digest = {}, uuid.uuid4().hex
    if send:
        return dataclasses.replace(agent, folder_digest=digest, files=files | agent.files)
    return dataclasses.replace(agent, folder_digest=digest, home=Path.cwd())


def pack_agent(name: str, options: dict[str, Any], files: Sequence[str], folder: Path) -> PackedAgent:
    """Pack the agent of this name. Paths start at the study's folder."""
    (name, guarded), options = unguarded(name), dict(options)
    if checks.flag("keep_limits", options.pop("keep_limits", guarded)):
        return dataclasses.replace(pack_agent(name, options, files, folder), guarded=True)
    (kind, path, own), extra = locate(name, folder), _listed(files, folder)
    if kind == "zip":
        return _zipped(path, _merged(own, options), extra, folder)
    if kind == "built-in":
        return _by_name(name, options, extra, folder)
    options = _merged(own, options)
    if unknown := options.keys() - ({"stability_backlog"} if kind == "folder" else set()):
        but = " but stability_backlog" if kind == "folder" else ""
        raise InputError(f"unknown key {checks.shown(min(unknown))}: {checks.shown(name)} takes no options{but}.")
    if kind == "import":
        return _imported(name, extra, folder)
    if not os.path.isfile(path / METADATA):
        raise MissingFileError(f"{path} is no training folder: it has no {METADATA}. Check the path.")
    if files:
        warnings.warn(f"files is ignored for {name}: a training folder reads no others. Remove it.", stacklevel=2)
    paths = {f"{TRAINED}/{key}": path / key for key in (METADATA, WEIGHTS)}
    return PackedAgent(_with_options(f"./{TRAINED}", options), versions(rl=False), _read(paths))
