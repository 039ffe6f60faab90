"""Reads and writes the `option=value,...` notation of agents' names."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks


def parse_value(text: str) -> Any:
    """Read a value as it is typed on a command line: true, false, a number, or else text."""
    text = text.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def parse_options(text: str) -> dict[str, Any]:
    """Read `option=value,...` into a dict."""
    options: dict[str, Any] = {}
    # A comma splits only before another option, so that a path may hold one.
    for item in re.split(r",(?=\s*[\w-]+\s*=)", text) if text.strip() else []:
        key, equals, value = item.partition("=")
        key = key.strip().replace("-", "_")
        if not equals:
            raise InputError(f"Write the option {checks.shown(item)} as option=value, as in ssp:window=20.")
        if key in options:
            raise InputError(f"The option {checks.shown(key)} is given twice. Keep one.")
        options[key] = parse_value(value)
    return options


def unguarded(name: str) -> tuple[str, bool]:
    """Take the option `keep_limits`, which any agent has, off a name."""
    if not (found := re.search(r"([:,])\s*keep[_-]limits\s*=([^,]*)(,?)", name)):
        return name, False
    rest = name[: found.start()] + found[1] * len(found[3]) + name[found.end() :]
    return rest, checks.flag("keep_limits", parse_value(found[2]))


def spelled(options: Mapping[str, Any], between: str) -> str:
    """Write options as a command line does, joined by `between`."""

    def spell(value: Any) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)

    return between.join(f"{key}={spell(value)}" for key, value in options.items())
