"""Running a program so that it can be timed out and never outlives this process.

A small guard (this file, run as an isolated script, so that no neighbour shadows the standard
library) starts the program and waits on its own standard input. That pipe closes when this process
dies, even by ``kill -9``; the guard then ends the program and all that it started. The guard
reports three things: a line with the program's process id, a line with its exit code, and the end
of what it printed. Nothing goes through the disk, which may be full.
"""

import errno
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

SCRATCH_PREFIX = "uqlib-run-"  # a guard whose parent was killed removes a folder named like this
_DISK_ERRORS = {
    "no space left on device": errno.ENOSPC,
    "not enough space on the disk": errno.ENOSPC,
    "disk quota exceeded": errno.EDQUOT,
    "file too large": errno.EFBIG,
    "file size limit exceeded": errno.EFBIG,
}
_thread = threading.local()


class Programs:
    """The programs that some threads are running, so that another thread can end them all."""

    def __init__(self) -> None:
        self.ended = False
        self._guards: set[subprocess.Popen[bytes]] = set()

    def adopt_thread(self) -> None:
        """Take charge of all that the calling thread passes to `run_guarded` from now on."""
        _thread.programs = self

    def end(self) -> None:
        """End the programs, and any started later: `run_guarded` raises `InterruptedError`."""
        self.ended = True
        for guard in self._guards.copy():
            _dismiss(guard)


def usable_cores() -> int:
    """How many cores this process may run on."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def run_guarded(command: list[str], folder: "os.PathLike[str]", timeout: float) -> tuple[int, str]:
    """Run `command` in `folder`; return its exit code and the end of what it printed.

    A program that a signal ended is tried once more, since the cause may lie outside the run;
    after that its code is minus the signal's number. Raises `RunTimeout` after `timeout` seconds,
    and `OSError` when the machine is at fault: the program cannot start, or the disk is full.
    """
    from uqlib.errors import RunTimeout

    for _ in range(2):
        status, printed = _attempt(command, folder, timeout)
        if status == "unstarted":
            raise OSError(f"cannot start '{command[0]}': {printed}")
        _require_space(folder, "" if status == "0" else printed)
        if status == "timeout":
            raise RunTimeout(f"no result after {timeout:g} s (the setting 'timeout')")
        if status.isdigit():
            break
    if not status:
        raise OSError(f"something outside the study keeps ending the runs of '{command[0]}'")
    return int(status), printed


def _attempt(command: list[str], folder: "os.PathLike[str]", timeout: float) -> tuple[str, str]:
    programs = getattr(_thread, "programs", None) or Programs()
    with subprocess.Popen(
        [sys.executable, "-I", "-S", __file__, str(timeout), *command],
        cwd=folder,
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as guard:
        programs._guards.add(guard)
        try:
            if programs.ended:
                _dismiss(guard)
            report = guard.stdout.read().decode("utf-8", "replace") if guard.stdout else ""
        finally:
            programs._guards.discard(guard)
            _dismiss(guard)
            guard.wait()
    pid, status, printed = [*report.split("\n", 2), "", ""][:3]
    if pid and not status:  # the guard itself was killed
        _kill_tree(int(pid))
    if programs.ended and status != "0":
        raise InterruptedError("the run was called off")
    return status, printed.strip()


def _dismiss(guard: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError, ValueError):  # it has gone already
        if guard.stdin:
            guard.stdin.write(b".")


def _require_space(folder: "os.PathLike[str]", printed: str) -> None:
    """Raise if the disk was full. Many programs never say so, and leave a cut-off output."""
    import tempfile

    for words, number in _DISK_ERRORS.items():
        if words in printed.lower():
            raise OSError(number, os.strerror(number), os.fspath(folder))
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(2**16))
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(folder)) from None


def _kill_tree(pid: int) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
    else:
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _report(text: str) -> None:
    with suppress(OSError):  # nobody is listening any more
        os.write(1, text.encode("utf-8", "replace"))


def _start(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


def _guard(timeout: float, command: list[str]) -> None:
    try:
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    except OSError as error:
        return _report(f"\nunstarted\n{error.strerror}")
    _report(f"{child.pid}\n")
    over, orphaned, tail = threading.Event(), threading.Event(), bytearray()

    def watch_parent() -> None:
        if not os.read(0, 1):
            orphaned.set()
        over.set()

    def watch_child() -> None:
        child.wait()
        over.set()

    def listen() -> None:
        while child.stdout and (chunk := os.read(child.stdout.fileno(), 2**16)):
            tail[:] = (tail + chunk)[-2000:]

    _, waiter, listener = map(_start, (watch_parent, watch_child, listen))
    in_time = over.wait(min(timeout, threading.TIMEOUT_MAX))
    if sys.platform != "win32" or child.returncode is None:
        _kill_tree(child.pid)
    waiter.join()
    listener.join(1.0)
    if child.returncode < 0:
        tail += f"\nended by signal {-child.returncode}".encode()
        tail += f" ({signal.strsignal(-child.returncode)})".encode()
    _report(f"{child.returncode if in_time else 'timeout'}\n{tail.decode('utf-8', 'replace')}")
    if orphaned.is_set():
        import shutil
        from pathlib import Path

        if (folder := Path.cwd()).name.startswith(SCRATCH_PREFIX):
            os.chdir(folder.parent)
            shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _guard(float(sys.argv[1]), sys.argv[2:])
    os._exit(0)
