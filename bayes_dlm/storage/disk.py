"""Putting bytes on the disk whole, or not at all."""

import errno
import os
import secrets
import shutil
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def _flush(file: BinaryIO) -> None:
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):  # some mounts cannot be asked to
            raise


def _replace(target: Path, pieces: Iterable[bytes | memoryview]) -> None:
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    mode = stat.S_IMODE(target.stat().st_mode) | 0o600 if target.is_file() else 0o666
    draft.touch(mode, exist_ok=False)  # no more readable to others than the file that it replaces
    try:
        with draft.open("wb") as file:
            file.writelines(pieces)
            _flush(file)
        with suppress(OSError):  # there is no old file, or this file system has no modes
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: FilePath, pieces: Iterable[bytes | memoryview]) -> None:
    """Write a file, which takes the place of ``path`` only once it is whole and on the disk."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target.name}: there is no folder {target.parent}.")
    try:
        _replace(target, pieces)
    except OSError as error:  # which names the draft, or no file
        message = f"Cannot save {target}: {error.strerror or error}. Nothing there has changed; try another path."
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error
