"""The errors that a user can cause. The command line prints these without a traceback."""


class InputError(ValueError):
    """Bad input. The message names the cause and the cure."""


class MissingFileError(InputError, FileNotFoundError):
    """A file or folder that the user named does not exist."""


class TooLargeError(InputError):
    """A problem past a size limit, refused before its memory is taken."""


class UnsupportedError(InputError):
    """The problem has a key or a trait that a solver or an agent does not support."""


class UnsolvedError(InputError):
    """A problem so badly conditioned that no answer could be certified."""

    def __str__(self) -> str:
        return f"{self.args[0]} Bring the costs and limits to similar sizes, or raise the renewal probability."


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""

    @classmethod
    def of(cls, extra: str, purpose: str) -> "MissingExtraError":
        return cls(f'{purpose} needs the {extra} extra. In the mdpnet checkout, run: pip install ".[{extra}]"')
