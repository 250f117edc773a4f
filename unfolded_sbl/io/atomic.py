"""Writing a file so that it appears whole or not at all."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._base.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(path: Path) -> None:
    """Raise unless `path` can be written, before any work is spent on it."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write in {path.parent}: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write, which takes the place of `path` if the block succeeds."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except Exception as error:
        failure = _failed_write(error)
        if failure is None:
            raise
        raise OSError(failure.errno, failure.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _failed_write(error: BaseException | None) -> OSError | None:
    """The lack of room behind `error`, if that is its cause. The system names no file, and torch raises its own."""
    while error is not None and not isinstance(error, OSError):
        error = error.__context__
    return error if error is not None and error.errno in _NO_ROOM else None


def write_text(path: Path, text: str) -> None:
    """Replace `path` with `text`."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
