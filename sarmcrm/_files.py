"""Writing a file so that a failure leaves the old one whole."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def replacing(target: Any) -> Iterator[Any]:
    """A binary file beside the path `target`, which takes its place once it is complete.

    Anything but a local path, such as an open file, is handed back as it is.
    """
    opens_itself = hasattr(target, "open") and not isinstance(target, Path)  # as a cloud path does
    if opens_itself or not isinstance(target, str | bytes | os.PathLike):
        if not opens_itself and not hasattr(target, "write"):
            raise TypeError(f"Give a path or an open binary file to write to, not {target!r}.")
        yield target
        return
    name = os.fsdecode(target)
    if name.endswith(("/", os.sep)):
        raise IsADirectoryError(errno.EISDIR, "This is a folder. Add the file's name", name)
    path = Path(os.path.expanduser(name))
    if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()  # a link goes on pointing to the file
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Create the folder first, or correct the path", name)
    if path.exists() and not os.access(path, os.W_OK):  # a rename would ignore this
        raise PermissionError(errno.EACCES, "The file is read-only. Choose another name", name)
    draft = path.with_name(f".sarmcrm-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            _copy_access(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())  # or a power cut could keep the rename and lose the content
        os.replace(draft, path)
    except OSError as error:
        if error.filename == str(draft):  # the user has never heard of the draft
            raise OSError(error.errno, error.strerror, name) from None
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_access(old: Path, new: Path) -> None:
    """Keep the group and the permissions, if there is an old file and the system allows it."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)
