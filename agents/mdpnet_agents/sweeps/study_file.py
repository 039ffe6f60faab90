"""The study file: its keys, and the checks that need no other file. docs/studies.md describes it."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED, MAX_SLOTS, seed_list
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks, config_files, fields

MAX_RUNS = 100_000
MAX_NETWORKS = 1000  # With every combination of their parameters.
MAX_NAME = 200
PARAMETERS = ("load", "renewal_probability", "buffer", "servers", "max_backlog", "max_delay")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _values(value: Any, check: Callable[[Any], Any]) -> list[Any]:
    """One value or a list of them, as a list with no repeats."""
    values = [check(one) for one in _listed(value)]
    if not values:
        raise InputError("the list is empty. Give one value at least.")
    if len(set(values)) < len(values):
        raise InputError(f"a value appears twice in {checks.shown(value)}. Keep one.")
    return values


def _each(check: Callable[[Any], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: _values(value, check))


def _text(value: Any, longest: int = 4096) -> str:
    if not isinstance(value, str) or not value.strip() or len(value) > longest or "\0" in value:
        raise InputError(f"must be text of 1 to {longest:,} characters, not {checks.shown(value)}.")
    return value.encode(errors="replace").decode()


def _option(value: Any) -> Any:
    if isinstance(value, bool | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, str):
        return _text(value)
    raise InputError(f"an option must be a finite number, text, true or false, not {checks.shown(value)}.")


def _entries(key: str) -> BeforeValidator:
    """A list in which a bare string stands for a table with just that key."""
    return BeforeValidator(lambda value: [{key: one} if isinstance(one, str) else one for one in _listed(value)])


def _network(value: Any) -> Any:
    return value if isinstance(value, dict) else _text(value)


def _training_seeds(value: Any) -> list[int]:
    if isinstance(value, list):
        return _values(value, lambda seed: checks.whole("a seed", seed, 0, FIRST_RESERVED_SEED - 1))
    return list(range(checks.whole("it", value, 1, 1000)))


_Name = Annotated[str, BeforeValidator(lambda value: _text(value, MAX_NAME))]
_Reals = Annotated[tuple[float, ...], _each(lambda value: checks.real("it", value))]
_Wholes = Annotated[tuple[int, ...], _each(lambda value: checks.whole("it", value))]
_Texts = Annotated[tuple[str, ...], _each(_text)]


def combinations(axes: Mapping[str, tuple[Any, ...] | list[Any]]) -> list[dict[str, Any]]:
    """Every choice of one value for each key. The last key changes fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _size(axes: Mapping[str, tuple[Any, ...] | list[Any]]) -> int:
    return math.prod(map(len, axes.values()))


class NetworkEntry(fields.Table):
    """An entry of `networks`, with the values of each parameter to vary."""

    network: Annotated[Any, BeforeValidator(_network)]
    name: _Name | None = None
    load: _Reals = ()
    renewal_probability: _Reals = ()
    buffer: _Wholes = ()
    servers: _Wholes = ()
    max_backlog: _Reals = ()
    max_delay: _Reals = ()

    @property
    def axes(self) -> dict[str, tuple[float, ...]]:
        return {key: getattr(self, key) for key in PARAMETERS if getattr(self, key)}


class AgentEntry(fields.Table):
    """An entry of `agents`. Any further key is an option of the agent."""

    model_config = ConfigDict(extra="allow")

    agent: _Texts  # Several are the policies of one row.
    name: _Name | None = None
    files: _Texts = ()

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {key: _values(value, _option) for key, value in (self.model_extra or {}).items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.axes) > 20:
            raise InputError(f"there are {len(self.axes):,} options; the limit is 20.")
        return self


class TrainEntry(fields.Table):
    """An entry of `train`."""

    algorithm: _Name
    name: _Name | None = None
    seeds: Annotated[tuple[int, ...], BeforeValidator(_training_seeds)] = (0,)
    steps: Annotated[int, fields.whole(1)] | None = None
    network: Annotated[Any, BeforeValidator(_network)] = None
    V: Annotated[float, fields.real()] | None = None
    settings: dict[str, Any] = Field(default_factory=dict)


class Study(fields.Table):
    """The keys of a study file."""

    title: _Name | None = None
    networks: Annotated[tuple[NetworkEntry, ...], _entries("network")]
    agents: Annotated[tuple[AgentEntry, ...], _entries("agent")] = ()
    train: Annotated[tuple[TrainEntry, ...], _entries("algorithm")] = ()
    V: _Reals = (DEFAULT_V,)
    seeds: Annotated[tuple[int, ...], BeforeValidator(seed_list)] = tuple(seed_list(5))
    slots: Annotated[int, fields.whole(1, MAX_SLOTS)] = 10**6
    baseline: Annotated[str, BeforeValidator(lambda value: _text(value))] | None = None
    deterministic: Annotated[bool, fields.checked_by(checks.flag)] = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        networks = sum(_size(entry.axes) for entry in self.networks)
        policies = sum(len(entry.agent) * _size(entry.axes) for entry in self.agents)
        policies += sum(len(entry.seeds) for entry in self.train)
        if not networks:
            raise InputError('networks: the list is empty. Give one at least, as in networks = ["paper"].')
        if not policies:
            raise InputError('there is no agent. Add agents = ["ssp"], or a [[train]] table.')
        runs = networks * policies * len(self.V) * len(self.seeds)
        for count, limit, what in ((networks, MAX_NETWORKS, "networks"), (runs, MAX_RUNS, "runs")):
            if count > limit:
                raise InputError(f"the study has {checks.amount(count)} {what}; the limit is {limit:,}. Split it.")
        return self


def checked_study(table: dict[str, Any]) -> Study:
    """Check the keys of a study file, without opening the files that they name."""
    # In TOML, a key below a [[heading]] belongs to that table, which is easily missed.
    for key in ("networks", "agents", "train"):
        for entry in table[key] if isinstance(table.get(key), list) else []:
            allowed = {"train": ("V", "seeds"), "agents": ("V",)}.get(key, ())
            for stray in Study.model_fields if isinstance(entry, dict) else ():
                if stray in entry and stray not in allowed:
                    raise InputError(f"{stray} is inside a table of {key}. Move it above the first [[heading]].")
    return fields.validated(Study, config_files.plain(table))
