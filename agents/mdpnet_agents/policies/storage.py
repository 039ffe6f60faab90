"""Files that are written whole or not at all, and archives of plain arrays, which run no code when read."""

import contextlib
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from mdpnet_env.arrays import Array
from mdpnet_env.documents import read_bytes
from mdpnet_env.errors import InputError, TooLargeError

PARTIAL = ".partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete. The caller must be the folder's only writer."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Mend that and run the same command again.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_arrays(path: Path, what: str, limit: int, cure: str) -> dict[str, Array]:
    """The numeric arrays in an .npz file, of at most `limit` bytes when unpacked."""
    data = read_bytes(path, what, limit)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > limit:
                raise TooLargeError(f"The {what} {path} unpacks to {size:,} bytes; the limit is {limit:,}.")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError, MemoryError) as error:
        raise InputError(f"The {what} {path} is damaged, or is no archive of plain arrays ({error}). {cure}") from None
