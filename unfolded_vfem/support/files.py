"""Whole-file writes, and the files that ship with the package."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .messages import unknown


@contextmanager
def written_whole(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yields a scratch path that becomes `path` only if the block succeeds."""
    if not overwrite:
        refuse_existing(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    make_folder(path.parent)
    scratch = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def make_folder(path: Path) -> None:
    for part in (path, *path.parents):
        if part.exists() and not part.is_dir():
            raise NotADirectoryError(f"{part} is a file, where a folder is needed")
    path.mkdir(parents=True, exist_ok=True)


def refuse_existing(path: Path) -> None:
    if path.exists():
        raise FileExistsError(f"{path} exists; choose another name, or pass --overwrite")


def shipped(folder: str, suffix: str) -> dict[str, Path]:
    """The files of the project's `eval`, `train` or `checkpoints` folder, by name."""
    package = Path(__file__).parents[1]
    root = package / "shipped" if (package / "shipped").is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob(f"*{suffix}"))}


def locate(name: str | os.PathLike[str], what: str, folder: str, suffix: str) -> Path:
    """A user's file, or else the shipped one of that name."""
    path = Path(name)
    known = shipped(folder, suffix)
    if path.is_file():
        return path
    by_lower_name = {key.lower(): value for key, value in known.items()}
    stem = path.name.removesuffix(suffix).lower()
    if stem in by_lower_name and str(path.parent) in (".", folder):
        return by_lower_name[stem]
    if path.suffix or len(path.parts) > 1 or not known:
        raise FileNotFoundError(f"there is no {what} file {path}")
    raise unknown(what, str(name), known)
