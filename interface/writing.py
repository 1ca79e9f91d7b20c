"""Write a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from eifkit.errors import EifkitError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise EifkitError(f"A path is text or a pathlib.Path, not {path!r}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """A stream whose bytes take the place of the file once they are all on disk. A failure leaves it as it was."""
    path = as_path(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".eifkit-{secrets.token_hex(8)}.part")
    try:
        if path.exists() and not path.is_file():
            # A device or a pipe must not be replaced, and a folder cannot be.
            with path.open("wb") as stream:
                yield stream
            return
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise EifkitError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
