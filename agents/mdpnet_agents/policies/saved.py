"""A training folder: `policy.json` says what the policy is, and `weights.npz` holds its arrays."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from mdpnet_agents.policies.architecture import MAX_DEPTH, MAX_WEIGHTS, MAX_WIDTH, Architecture, check_size
from mdpnet_agents.policies.index_rule import index_shapes
from mdpnet_agents.policies.learners import LEARNERS, Learner
from mdpnet_agents.policies.link_rule import FEATURES, TERMS, shown_whole
from mdpnet_agents.utils import array_files
from mdpnet_agents.utils.files import errors_at, write_atomically
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.errors import InputError, MissingFileError, TooLargeError
from mdpnet_env.network import Network
from mdpnet_env.utils import checks, config_files, fields
from mdpnet_env.utils.arrays import Array
from mdpnet_env.wrappers.base import belief_space
from mdpnet_env.wrappers.features import FeatureTable, feature_table

FORMAT = 1
METADATA, WEIGHTS = "policy.json", "weights.npz"
MAX_METADATA_BYTES = 2**28  # It holds the network's traces.
_RESTORE = "Copy the folder again, or train into a new one."

_Count = Annotated[int, Field(ge=0)]


class Metadata(BaseModel):
    """The contents of `policy.json`. The fields down to `memory` decide how the policy acts."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    format: int = FORMAT
    algorithm: Literal[*LEARNERS]  # type: ignore[valid-type]
    registered: str | None = None  # The user's learner, like `algorithm`, that trained it.
    network: dict[str, Any]
    V: Annotated[float, Field(ge=0, le=checks.MAX_REAL)]
    features: Literal["bounded", "budgeted", "beliefs", "queue", "links", "any-links"]
    feature_scale: Annotated[float, Field(ge=1e-6, le=checks.MAX_REAL)]
    mask: Literal["none", "feasible", "work-conserving"]
    actions: Literal["discrete", "multi"]
    width: Annotated[int, Field(ge=1, le=MAX_WIDTH)]
    depth: Annotated[int, Field(ge=1, le=MAX_DEPTH)]
    embedding: Annotated[int, Field(ge=0, le=MAX_WIDTH)]
    memory: Annotated[int, Field(ge=0, le=MAX_WIDTH)] = 0
    stability_backlog: Annotated[float, Field(gt=0, le=1e9)] | None = None  # The budget that it was trained for.
    seed: _Count
    steps: _Count
    steps_done: _Count
    settings: dict[str, Any]
    versions: dict[str, str]

    @property
    def learner(self) -> Learner:
        return LEARNERS[self.algorithm]

    @property
    def portable(self) -> bool:
        """Whether the weights play networks of any size."""
        return self.learner.portable or self.features == "any-links"

    @property
    def env_mask(self) -> str:
        """The environment's `mask` argument, which a policy without a mask ignores."""
        return "feasible" if self.mask == "none" else self.mask

    @property
    def finished(self) -> bool:
        return self.steps_done >= self.steps


class Design:
    """The environment, features and architecture that a policy's metadata describes."""

    def __init__(self, metadata: Metadata) -> None:
        self.metadata = metadata
        self.network = Network.load(metadata.network)
        self.config = EnvConfig(self.network, metadata.V, actions=metadata.actions, mask=metadata.env_mask)
        if metadata.embedding and not (
            metadata.learner.linked or (metadata.actions == "multi" and self.network.stability_queues)
        ):
            raise InputError('embedding needs actions="multi" and a stability queue. Set embedding=0.')
        # What the features are computed from.
        self.space: Any = belief_space(self.config) if metadata.features == "beliefs" else self.config.observation_space
        self.shapes()  # A policy that is too large is refused now.

    @functools.cached_property
    def table(self) -> FeatureTable:
        layout = self.config.dynamics.layout
        table = feature_table(layout, self.space.high - self.space.low, self.metadata.feature_scale)
        if self.metadata.features == "bounded":
            return table
        # Prices do the work of the virtual queues, which wander without bound where a limit is just met.
        kept = (table.columns < layout.theta) | (table.columns >= layout.stability)
        return FeatureTable._make(array[kept] for array in table)

    @functools.cached_property
    def architecture(self) -> Architecture:
        own = self.metadata
        return Architecture.of(self.config, self.table, own.width, own.depth, own.embedding, own.memory)

    def layers(self) -> dict[str, tuple[int, int]]:
        """Return the outputs and inputs of each linear layer that is saved."""
        own = self.metadata
        if own.learner.linked:
            widths = [FEATURES + own.embedding, *[own.width] * own.depth, 2]
            return {f"actor.{at}": (widths[at + 1], widths[at]) for at in range(own.depth + 1)}
        if own.portable:
            return index_shapes(own.width, own.depth)
        rated = [] if own.learner.priced or own.learner.value_based else ["critic"]
        return self.architecture.layers("queue", "input", "recall", "actor", *rated)

    def context_layers(self) -> dict[str, tuple[int, int]]:
        """The same for the network by which `link-ppo` sees every queue. Only holding costs call for one."""
        own, dynamics = self.metadata, self.config.dynamics
        if not (own.learner.linked and dynamics.holding):
            return {}
        owners = dynamics.rules.links["queue"]
        return {"context.0": (2 * own.width, len(shown_whole(owners))), "context.1": (len(owners), 2 * own.width)}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of every array in `weights.npz`."""
        own, dynamics, shapes = self.metadata, self.config.dynamics, dict[str, tuple[int, ...]]()
        if own.learner.priced and not own.portable:
            shapes["prices"] = (len(dynamics.cost_names) + own.learner.linked,)  # `link-ppo` has the budget's last.
        if own.learner.linked:
            links = 1 if own.portable else len(dynamics.rules.links)
            shapes |= {"embeddings": (links, own.embedding), "gains": (links, TERMS)}
        check_size(layers := self.layers() | self.context_layers())
        for name, shape in layers.items():
            shapes[f"{name}.weight"], shapes[f"{name}.bias"] = shape, shape[:1]
        return shapes

    def check_fit(self, truth: Dynamics) -> None:
        """Refuse a network whose spaces are not those that the policy was trained for."""
        if self.config.dynamics.spaces != truth.spaces:
            raise InputError(
                f"The policy was trained for {self.config.dynamics.describe_spaces()}, but the network has "
                f"{truth.describe_spaces()}. Name the network that it was trained on, or train one for this network."
            )


class SavedPolicy(NamedTuple):
    """A trained policy as plain data."""

    design: Design
    weights: Mapping[str, Array]  # Finite float32 arrays of the design's shapes.


def read_metadata(folder: Path) -> Metadata:
    """Read and check a training folder's `policy.json`."""
    path = folder / METADATA
    if not path.is_file():
        raise MissingFileError(f"{folder} is no training folder: it has no {METADATA}. Name the --out of mdpnet train.")
    table = config_files.read_document(path, "policy file", MAX_METADATA_BYTES)
    if (version := table.get("format")) != FORMAT:
        cure = "Upgrade mdpnet." if isinstance(version, int) and version > FORMAT else _RESTORE
        raise InputError(f"{path} has the format {checks.shown(version)}, but this version reads {FORMAT}. {cure}")
    with errors_at(path):
        return fields.validated(Metadata, table)


def write_metadata(folder: Path, metadata: Metadata) -> None:
    """Write `policy.json` with a line for each field. Full indentation would give each slot of a trace a line."""
    own = {"format": FORMAT} | metadata.model_dump(exclude_defaults=True)
    lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in own.items())
    data = f"{{\n{lines}\n}}\n".encode()
    if len(data) > MAX_METADATA_BYTES:
        raise TooLargeError(
            f"{METADATA} would have {len(data):,} bytes; the limit is {MAX_METADATA_BYTES:,}. Shorten the traces."
        )
    write_atomically(folder / METADATA, data)


def copy_policy(folder: Path, target: Path) -> None:
    """Copy what a policy needs to act, and none of its checkpoints or curves."""
    target.mkdir(parents=True, exist_ok=True)
    for name in (METADATA, WEIGHTS):
        write_atomically(target / name, (folder / name).read_bytes())


def read_policy(folder: Path) -> SavedPolicy:
    """Read a training folder. Compiled code trusts the result, so every shape is checked here."""
    metadata, path = read_metadata(folder), folder / WEIGHTS
    with errors_at(folder / METADATA):
        design = Design(metadata)
    if not metadata.steps_done:
        raise InputError(f"The training in {folder} stopped before its first checkpoint. Run its command again.")
    arrays = array_files.read_arrays(path, "weights file", 16 * MAX_WEIGHTS, _RESTORE)
    weights = {}
    for name, shape in design.shapes().items():
        array = arrays.pop(name, None)
        if array is None or array.shape != shape or array.dtype.kind != "f":
            found = "is missing" if array is None else f"holds {array.dtype} of shape {array.shape}"
            raise InputError(f"{path}: {name} {found}, but {METADATA} calls for floats of shape {shape}. {_RESTORE}")
        if not (np.abs(array) <= np.finfo(np.float32).max).all():
            raise InputError(f"{path}: {name} holds numbers that are not finite. {_RESTORE}")
        weights[name] = array.astype(np.float32)
    if arrays:
        raise InputError(f"{path} holds {checks.shown(list(arrays))}, which {METADATA} has no place for. {_RESTORE}")
    return SavedPolicy(design, weights)
