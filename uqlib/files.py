"""Writing a file whole or not at all, and naming content by its hash."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_whole(path: Path, content: str | bytes) -> None:
    """Write bytes, or text as UTF-8, so that no reader ever sees a part of them."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode("utf-8") if isinstance(content, str) else content)


def fingerprint(*parts: Any) -> str:
    """A short hash of JSON-like values, bytes and arrays that is the same on every machine.

    Run stores are keyed by it: a change here would orphan every stored run.
    """

    def plain(part: Any) -> str:
        if isinstance(part, bytes):
            return hashlib.sha256(part).hexdigest()
        return plain(part.tobytes()) if hasattr(part, "tobytes") else str(part)

    text = json.dumps(parts, sort_keys=True, default=plain)
    return hashlib.sha256(text.encode("ascii")).hexdigest()[:20]
