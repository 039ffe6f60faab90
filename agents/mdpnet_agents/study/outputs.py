"""Writing a figure with its data. Destinations are checked before the long runs that fill them."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mdpnet_agents.evaluation import tables
from mdpnet_agents.files import write_atomically
from mdpnet_agents.study import plotting
from mdpnet_env.errors import InputError


def prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write into the folder {folder}: {error.strerror}. Choose another --out.") from None


def prepare_file(path: Path, suffixes: Sequence[str]) -> None:
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"--out must name a file that ends in {' or '.join(suffixes)}, not {path}.")
    prepare_folder(path.parent)


def check_data_file(path: Path, header: str) -> None:
    """The user never named this file, so it is replaced only if it begins as ours does. It may be a trace."""
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(header)) != header.encode():
                raise InputError(
                    f"The figure's data would overwrite {path}, which holds something else. Choose another --out."
                )


def save_figure(figure: Any, records: Sequence[Mapping[str, Any]], *paths: Path) -> None:
    """The figure at each path, and its data as CSV beside the first."""
    for path in paths:
        plotting.save(figure, path)
    write_atomically(paths[0].with_suffix(".csv"), tables.csv_text(records).encode())
