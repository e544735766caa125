"""Running a program so that it can be timed out and never outlives this process.

A small guard (this file, run as a script) starts the program and then waits on its own standard
input. That pipe closes when the time is up or when this process dies, even by ``kill -9``; the
guard then ends the program and all that it started.
"""

import os
import sys

_KILLED = 250  # the guard's exit code for a program that a signal ended


def _guard(command: list[str]) -> int:
    import subprocess
    import threading

    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)

    def end_child() -> None:
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(child.pid)], capture_output=True)
        else:
            try:
                os.killpg(child.pid, 9)
            except OSError:
                return

    def watch() -> None:
        os.read(0, 1)
        end_child()

    threading.Thread(target=watch, daemon=True).start()
    code = child.wait()
    if sys.platform != "win32":
        end_child()
    if code < 0:
        print(f"ended by signal {-code}", flush=True)
    return _KILLED if code < 0 else code


def run_guarded(command: list[str], folder: "os.PathLike[str]", timeout: float) -> tuple[int, str]:
    """Run `command` in `folder`; return its exit code and the end of what it printed.

    A program that a signal ended is tried once more, since the cause may lie outside the run.
    Raises `RunTimeout` after `timeout` seconds.
    """
    import subprocess
    import tempfile

    from uqlib.errors import RunTimeout

    for _ in range(2):
        with (
            tempfile.TemporaryFile() as log,
            subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, *command],
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            ) as guard,
        ):
            try:
                code = guard.wait(timeout)
            except subprocess.TimeoutExpired:
                raise RunTimeout(f"no result after {timeout:g} s (the setting 'timeout')") from None
            log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
            printed = log.read().decode("utf-8", "replace").strip()
        if 0 <= code != _KILLED:
            break
    return code, printed


if __name__ == "__main__":
    os._exit(_guard(sys.argv[1:]))
