"""Reading users' text, writing a file whole or not at all, and naming content by its hash."""

import hashlib
import json
import os
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from uqlib.process import SCRATCH_PREFIX

T = TypeVar("T")


def decode_text(content: bytes) -> str:
    """A user's file as text: by its byte-order mark, else as UTF-8, else as Windows Western.

    That garbles the names of another code page, but no times or numbers. Libraries that guess the
    code page garble even ``m³/s`` in a file that is mostly digits.
    """
    return _decoded(content).unicode_markup or ""


def encoding_of(content: bytes) -> str:
    """The encoding that `decode_text` takes."""
    return _decoded(content).original_encoding or "utf-8"


def _decoded(content: bytes) -> Any:
    from bs4 import UnicodeDammit

    markup: Any = content or ""  # of no bytes, the library would complain on the terminal
    return UnicodeDammit(markup, user_encodings=["utf-8", "cp1252", "latin-1"])


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        with naming(path):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            _move(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Let an `OSError` that names no file name `path`. That of a full disk never names one."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise


def patiently(action: Callable[[], T]) -> T:
    """Windows refuses to replace a file that is open, and to open one that is being replaced.

    Wait for another process or a virus scanner, but not for a spreadsheet.
    """
    for _ in range(50):
        with suppress(PermissionError):
            return action()
        time.sleep(0.04)
    return action()


def _move(scratch: Path, path: Path) -> None:
    try:
        patiently(lambda: scratch.replace(path))
    except PermissionError:
        advice = "Close any program that has it open; try again."
        raise PermissionError(f"Cannot replace {path}. {advice}") from None


def write_whole(path: Path, content: str | bytes) -> None:
    """Write bytes, or text as UTF-8, so that no reader ever sees a part of them."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode("utf-8") if isinstance(content, str) else content)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder for `run_guarded`, which removes it even if this process is killed."""
    folder = tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, ignore_cleanup_errors=True)
    with folder as name, naming(Path(name)):
        yield Path(name)


def ascii_scratch_folder() -> Path:
    """A new temporary folder that even a program without Unicode can open. The caller removes it.

    On Windows such a program reads paths in the ANSI code page, and the usual place for temporary
    files holds the user's name.
    """
    places = [tempfile.gettempdir()]
    if sys.platform == "win32":
        import ctypes

        short_name = ctypes.create_unicode_buffer(1024)
        ctypes.windll.kernel32.GetShortPathNameW(places[0], short_name, len(short_name))
        places += [short_name.value, os.environ.get("PROGRAMDATA", "")]
    place = next((place for place in places if place and place.isascii()), places[0])
    return Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=place))


def file_hash(path: Path) -> str:
    """A file's SHA-256, read in blocks. To `fingerprint` it is the same as the file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(*parts: Any) -> str:
    """A short hash of JSON-like values, bytes and arrays that is the same on every machine.

    Run stores are keyed by it: a change here would orphan every stored run.
    """

    def plain(part: Any) -> str:
        if isinstance(part, bytes):
            return hashlib.sha256(part).hexdigest()
        if hasattr(part, "to_csv"):  # the text of a long pandas object leaves out the middle
            return plain(part.to_csv(lineterminator="\n").encode("utf-8"))
        if hasattr(part, "tobytes") and getattr(part, "dtype", None) != "O":
            return plain(part.tobytes())
        return repr(part.tolist()) if hasattr(part, "tolist") else str(part)

    text = json.dumps(parts, sort_keys=True, default=plain)
    return hashlib.sha256(text.encode("ascii")).hexdigest()[:20]
