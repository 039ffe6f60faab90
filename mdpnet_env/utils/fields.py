"""Pydantic validators for `Annotated` fields, which accept and word values as `checks` does for arguments."""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks, config_files

# Validate with this context and a message names its field. Otherwise `config_files.explain` adds the field's path.
NAME_FIELDS = "name fields"

_Model = TypeVar("_Model", bound=BaseModel)


class Table(BaseModel):
    """An immutable table of keys that refuses unknown ones."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Give a table that an earlier version pickled the defaults of the keys that it lacks."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        super().__setstate__({**state, "__dict__": defaults | state["__dict__"]})


def checked_by(check: Callable[..., Any], *arguments: Any) -> BeforeValidator:
    """Make a validator that calls `check(name, value, *arguments)`."""
    return BeforeValidator(
        lambda value, info: check(info.field_name if info.context == NAME_FIELDS else "it", value, *arguments)
    )


def whole(least: int = 0, most: int = 2**53) -> BeforeValidator:
    """Accept an integer in this range, also one written as 1e6."""
    return checked_by(checks.whole, least, most)


def real(least: float = 0.0, most: float = checks.MAX_REAL) -> BeforeValidator:
    """Accept a number in this range."""
    return checked_by(checks.real, least, most)


def validated(model: type[_Model], table: dict[str, Any]) -> _Model:
    """Build a model from a file's keys, or raise an `InputError` that names the faulty key."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        raise InputError(config_files.explain(error, model)) from None
