"""Executing notebooks through papermill. They share a kernel, since its imports take seconds."""

import asyncio
import builtins
import logging
import os
import queue
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from uqlib.errors import InputError, NotebookError
from uqlib.study.display import PROGRESS_MODE

# Imports and figures make many objects and little garbage, so it is collected seldom.
# And matplotlib would take its settings from a file in the working folder.
_IMPORTS = """import contextlib, gc, pathlib, uqlib
gc.set_threshold(20_000)
with contextlib.chdir(pathlib.Path(uqlib.__file__).parent):
    import matplotlib
import uqlib.plots, uqlib.study.stage"""
# What outlives a notebook is mostly modules, which the garbage collector need not search again.
_FORGET = "get_ipython().reset(); __import__('gc').freeze()"
# The matrices are small, and the cores go to the engine and the samplers.
_ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_OF_AN_OLD_COPY = ("ImportError", "ModuleNotFoundError", "AttributeError", "TypeError")


class JupyterKernel:
    """This interpreter as a Jupyter kernel. It starts on first use, and ends with its block."""

    def __init__(self) -> None:
        self._manager: Any = None

    def __enter__(self) -> "JupyterKernel":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        from jupyter_core.utils import run_sync

        if kind is KeyboardInterrupt:
            run_sync(_stop_waiting)()
        self._stop()

    def prepare(self) -> None:
        """Start now, and let the kernel do its imports while this process goes on."""
        if self._manager is None:
            self._start(_IMPORTS)

    def execute(self, source: Path, failed: Path, parameters: dict[str, Any], own: bool) -> Any:
        """Run a notebook and return it. If it fails, it is left at `failed`.

        A user's `own` notebook may change anything, so it gets a kernel to itself.
        """
        import papermill
        from nbclient.exceptions import DeadKernelError

        logging.getLogger("papermill").setLevel(logging.ERROR)
        try:
            if own:
                self._stop()
                self._start("__import__('sys').path.append('')")  # for the user's own modules
            else:
                self.prepare()
                self._forget_variables()
            notebook = papermill.execute_notebook(
                *(str(path).replace("{", "{{").replace("}", "}}") for path in (source, failed)),
                parameters=parameters,
                kernel_name="python3",
                km=self._manager,
                progress_bar=False,
                request_save_on_cell_execute=False,
                stderr_file=sys.stderr,
                start_timeout=300,
            )
        except papermill.PapermillExecutionError as error:
            raise _as_our_error(error, source, failed, own) from None
        except DeadKernelError:
            self._stop()
            raise NotebookError(
                f"The kernel died in {source.stem}, most likely for lack of memory."
                " Finished runs are kept."
            ) from None
        code = [cell for cell in notebook.cells if cell.cell_type == "code"]
        if any(cell.source and not cell.execution_count for cell in code):
            raise KeyboardInterrupt  # papermill returns quietly from a cell that was cut short
        if own:
            self._stop()
        for cell in code:  # what went to stderr has been shown in the terminal
            cell.outputs = [one for one in cell.outputs if one.get("name") != "stderr"]
        return notebook

    def _start(self, first_code: str) -> None:
        from jupyter_client.kernelspec import KernelSpecManager
        from jupyter_client.manager import AsyncKernelManager
        from jupyter_core.utils import run_sync

        # On Windows zmq warns that it starts a thread, which is nothing that a user can act on.
        warnings.filterwarnings("ignore", "Proactor event loop", RuntimeWarning)
        # Without folders to search, no kernel that is installed under our name can take our place.
        self._manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        # A study's folder may hold a numpy.py. Neither Python nor IPython may look for it there.
        self._manager.kernel_spec.argv.insert(1, "-P")
        arguments = [
            "--InteractiveShellApp.ignore_cwd=True",
            f"--InteractiveShellApp.code_to_run={first_code}",
            "--log-level=CRITICAL",
            "--HistoryManager.enabled=False",
        ]
        progress = "terminal" if sys.stderr.isatty() else "log"
        environment = {PROGRESS_MODE: progress, **_ONE_BLAS_THREAD, **os.environ}
        run_sync(self._manager.start_kernel)(extra_arguments=arguments, env=environment)

    def _forget_variables(self) -> None:
        from jupyter_client.blocking.client import BlockingKernelClient
        from jupyter_core.utils import run_sync
        from nbclient.exceptions import DeadKernelError

        client = BlockingKernelClient()
        client.load_connection_info(self._manager.get_connection_info())
        client.start_channels(iopub=False, stdin=False, hb=False, control=False)
        try:
            client.execute(_FORGET, silent=True)
            while run_sync(self._manager.is_alive)():
                with suppress(queue.Empty):
                    client.get_shell_msg(timeout=0.5)
                    return
            raise DeadKernelError
        finally:
            client.stop_channels()

    def _stop(self) -> None:
        from jupyter_core.utils import run_sync

        if self._manager is not None and self._manager.has_kernel:
            run_sync(self._manager.shutdown_kernel)(now=True)
        self._manager = None


async def _stop_waiting() -> None:
    """An interrupt leaves papermill's tasks, which would take the kernel's end for a crash."""
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # one may hold the interrupt
    waiting = asyncio.all_tasks() - {asyncio.current_task()}
    for task in waiting:
        task.cancel()
    await asyncio.gather(*waiting, return_exceptions=True)


def _as_our_error(error: Any, source: Path, failed: Path, own: bool) -> BaseException:
    """Tell the user's input and the machine's trouble from a fault in the code."""
    if error.ename == "KeyboardInterrupt":
        return KeyboardInterrupt()
    if error.ename in ("InputError", "ChoiceError"):
        return InputError(error.evalue)
    kind = getattr(builtins, error.ename, None)
    if not own and isinstance(kind, type) and issubclass(kind, OSError):
        return OSError(error.evalue)
    if own and error.ename in _OF_AN_OLD_COPY:
        return NotebookError(
            f"Your edited {source.name} stops with {error.ename}: {error.evalue} (see {failed})."
            " If it is from an earlier uqlib, make a new one with `uqlib notebooks --out NEW`,"
            " and carry your edits over."
        )
    whose = f"your edited {source.name}" if own else "uqlib itself, not in your input"
    return NotebookError(
        f"{error.ename}: {error.evalue}\nThis is a bug in {whose}. Finished runs are kept, and"
        f" {failed} shows where it happened."
    )
