"""An agent with all that it needs, as a job carries it to a worker."""

import contextlib
import functools
import importlib
import pickle
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mdpnet_agents.evaluation.caller import agent_seed
from mdpnet_agents.jobs import module_files
from mdpnet_agents.jobs.versions import digest_of, file_digests
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.contender import Contender
from mdpnet_agents.registry.registered import provisionally
from mdpnet_agents.registry.resolve import policies_of
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_agents.utils import generators
from mdpnet_env.core.dynamics import needs_multi
from mdpnet_env.errors import InputError
from mdpnet_env.network import Network
from mdpnet_env.network.sources import Trace

TRAINED = "policy"  # The name of a trained policy's folder among a job's files.

_WARNINGS = threading.Lock()  # They are caught for the whole process, and a Dask worker has several threads.


@contextlib.contextmanager
def own_warnings() -> Iterator[list[str]]:
    """Fill a list with mdpnet's warnings from a `with` block, and silence all others."""
    texts: list[str] = []
    with _WARNINGS, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield texts
    own = [one for one in caught if issubclass(one.category, UserWarning) and "mdpnet_agents" in one.filename]
    texts += dict.fromkeys(re.sub(f"^{TRAINED} ", "It ", str(one.message)) for one in own)


def definition(network: Network) -> dict[str, Any]:
    """Return the network's keys, with each trace as its file's name and the digest of its counts."""
    table = network.to_dict()
    for kind in ("delay_queues", "stability_queues"):
        for queue, keys in zip(getattr(network, kind), table.get(kind, []), strict=True):
            for key in ("arrivals", "channel"):
                if isinstance(trace := getattr(queue, key), Trace):
                    origin = {name: Path(value).name if name == "trace" else value for name, value in trace.origin}
                    keys[key] = {**origin, "slots": len(trace.counts), "sha256": trace.digest}
    return table


@dataclass(frozen=True, eq=False)
class PackedAgent:
    """An agent's name with the contents of every file that it needs, to send to a worker."""

    name: str  # As `mdpnet compare` would take it, in a folder that holds `files`.
    software: dict[str, str]
    files: dict[str, bytes] = field(default_factory=dict, repr=False)
    model: Network | None = None  # The option `model`.
    module: str | None = None  # The user's module that the name imports.
    installed: str | None = None  # That module's digest, if it does not travel among the files.
    folder: Path | None = None  # Or else the folder that holds it on this machine.
    folder_digest: str | None = None  # Of all that folder's files, for an agent that may read any.
    home: Path | None = None  # The user's folder to run in, in place of a new one with the files.
    registration: bytes = b""  # The pickled call that registers the name.
    guarded: bool = False  # The option `keep_limits`.

    @property
    def built_in(self) -> bool:
        return not (self.files or self.module or self.registration)

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        facts = {
            "agent": self.name,
            "files": file_digests(self.files),
            "model": self.model and definition(self.model),
            "installed": self.installed,
            "keep_limits": self.guarded,
            "folder": self.folder_digest,
            "registration": self.registration and digest_of(self.registration.hex()),
        }
        return {key: value for key, value in facts.items() if value}

    @functools.cached_property
    def key(self) -> str:
        return digest_of([self.settings, self.software])

    @contextlib.contextmanager
    def _imported_afresh(self, folder: Path) -> Iterator[None]:
        """Import the agent's modules anew from a folder in a `with` block, so that no state passes between jobs."""
        tops = {name.partition("/")[0].removesuffix(".py") for name in self.files if name.endswith(".py")}
        places = {top: module_files.locate(top, folder) for top in tops if top.isidentifier()}
        tops = {top for top, place in places.items() if place and not module_files.is_installed(place)}

        def forget() -> dict[str, Any]:
            names = [name for name in list(sys.modules) if name == self.module or name.partition(".")[0] in tops]
            return {name: sys.modules.pop(name) for name in names}

        search_path, hidden = sys.path[:], forget()
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
        try:
            with contextlib.redirect_stdout(sys.stderr), generators.seeded(0), provisionally():
                if self.registration:
                    pickle.loads(self.registration)()
                yield
        finally:
            forget()
            sys.modules.update(hidden)
            sys.path[:] = search_path

    @contextlib.contextmanager
    def unpacked(self, scratch: Path | None = None) -> Iterator[None]:
        """Work in the agent's home, or a new folder under `scratch` that holds its files. A built-in one needs none."""
        with contextlib.ExitStack() as stack:
            if not self.built_in:
                folder = self.home or self._write(stack.enter_context(TemporaryDirectory("", "mdpnet-", scratch)))
                stack.enter_context(contextlib.chdir(folder))
                stack.enter_context(self._imported_afresh(folder))
            yield

    def _write(self, folder: str) -> Path:
        for name, data in self.files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(data)
        if self.module and self.installed:
            place = module_files.locate(self.module, Path(folder))
            if place is None or module_files.installed_digest(place) != self.installed:
                raise InputError(f"The worker's {self.module} is missing or differs. Install the same on both.")
        return Path(folder).resolve()

    def seeded(self, seed: int) -> contextlib.AbstractContextManager[None]:
        """Seed the global generators with a hash of a run's seed, which does not give the events away."""
        return contextlib.nullcontext() if self.built_in else generators.seeded(agent_seed(seed))

    def load(self, problem: Problem, V: float) -> Contender:
        """Load the policy, inside `unpacked`."""
        agent: Any = self.name
        if self.model is not None:
            agent = builtin.build(self.name, problem, V, needs_multi(problem.dynamics), model=self.model)
        found = policies_of(Contender(agent, keep_limits=self.guarded), problem, V)
        if len(found) > 1:
            raise InputError(f"{self.name} holds {len(found)} policies. List them in the study, as agent = [...].")
        return found[0]
