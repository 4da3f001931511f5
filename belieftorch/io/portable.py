"""How a saved file names a folder, without giving away an absolute path."""

import os
from pathlib import Path


class FolderName(str):
    """An absolute path that `belieftorch.save` writes in its `portable` form."""


def marked(name: str) -> str:
    """A backbone's name, as a `FolderName` if it is an absolute path."""
    return FolderName(name) if Path(name).is_absolute() else name


def without_folders(name: str) -> str:
    """A backbone's name, or the last part of it if it is an absolute path."""
    return Path(name).name if Path(name).is_absolute() else name


def portable(name: str, file: str | os.PathLike[str]) -> str:
    """An absolute path from the home folder (`~/`), or else from the folder of `file` (`./`)."""
    path, home = Path(name), Path(os.path.realpath(os.path.expanduser("~")))  # noqa: PTH111
    start = Path(file).expanduser().resolve().parent
    if not path.is_absolute() or path.drive != start.drive:
        return name
    if path.is_relative_to(home) and home != home.parent:
        return f"~/{path.relative_to(home).as_posix()}"
    return f"./{Path(os.path.relpath(path, start)).as_posix()}"


def located(name: str, file: str | os.PathLike[str]) -> str:
    """The inverse of `portable`."""
    if not name.startswith(("~/", "./")):
        return name
    return str((Path(file).expanduser().resolve().parent / Path(name).expanduser()).resolve())
