"""OpenDSS in a child process, so that a model which aborts it cannot take the caller along.

A task is a module-level function whose first argument is the loaded Feeder. Tasks and replies are
pickled over the child's standard input and output. The child is a plain interpreter: it needs no
`__main__` guard in the user's script, and it ends when its parent does.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgsim.errors import DgsimError, EngineError

if TYPE_CHECKING:
    from dgsim.engine.loader import Setup

Task = Callable[..., Any]
Job = tuple[Any, ...]  # its further arguments

_MODELS_PER_PROCESS = 100  # each leaks 1.5 MB inside the engine
_ATTEMPTS = 3
_START = "import sys; sys.path[:] = sys.argv[2:]; from dgsim.engine.workers.process import serve; serve(sys.argv[1])"


class EngineDiedError(EngineError):
    """The child ended in the middle of a task."""


class Engine:
    """One child process, used by one thread at a time."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._scratch = ""
        self._models = 0
        self._retired = False
        self.key = ""  # of the setup that is loaded

    def start(self) -> subprocess.Popen[bytes]:
        """Start the child if need be. It imports while the caller gets on with other things."""
        if self._retired:
            raise EngineError("The work was stopped.")
        if self._child is None:
            self._scratch = tempfile.mkdtemp(prefix="dgsim-")
            paths = [str(Path(p).absolute()) for p in sys.path if p] + [str(Path(__file__).parents[2])]
            threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            self._child = subprocess.Popen(
                [sys.executable, "-c", _START, self._scratch, *paths],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=tempfile.gettempdir(),
                env={**os.environ, **threads, "DSS_CAPI_ALLOW_DOSCMD": "0", "DSS_CAPI_ALLOW_EDITOR": "0"},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        return self._child

    def call(self, setup: Setup, task: Task, args: tuple[Any, ...]) -> tuple[Any, int]:
        """Run a task, again if the child dies. Return its value and the power flows that it took."""
        for _ in range(_ATTEMPTS):
            try:
                return self.call_once(setup, task, args)
            except EngineDiedError as error:
                death = error
        raise EngineError(
            f"{setup.script.master}: the OpenDSS engine aborted {_ATTEMPTS} times on this model ({death}). "
            "Load it in OpenDSS with parts commented out, to find the element that causes it."
        )

    def call_once(self, setup: Setup, task: Task, args: tuple[Any, ...]) -> tuple[Any, int]:
        """Run a task that depends on the ones before it, and so cannot be tried again."""
        loads = setup.key != self.key
        if loads and self._models >= _MODELS_PER_PROCESS:
            self.stop()
        child = self.start()
        assert child.stdin is not None and child.stdout is not None
        self._models += loads
        request = pickle.dumps((setup if loads else None, task, args), pickle.HIGHEST_PROTOCOL)
        try:
            child.stdin.write(request)
            child.stdin.flush()
            self.key, failure, value, flows = pickle.load(child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.stop()
            raise EngineDiedError(f"exit status {child.returncode}") from None
        except BaseException:
            self.stop()  # its reply would be taken for the next task's
            raise
        if failure is not None:
            raise failure
        return value, flows

    def stop(self) -> None:
        """End the child. The next task starts another."""
        child, self._child, self.key, self._models = self._child, None, "", 0
        if child is not None:
            child.kill()
            child.wait()
            for pipe in (child.stdin, child.stdout):
                with contextlib.suppress(OSError):
                    assert pipe is not None
                    pipe.close()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def retire(self) -> None:
        """End the child for good, even while another thread waits on it."""
        self._retired = True
        self.stop()


_idle: list[Engine] = []
_lock = threading.Lock()


def borrow(key: str = "") -> Engine:
    """Take an idle engine, by preference one that has this setup loaded, or else a new one."""
    with _lock:
        for engine in _idle:
            if engine.key == key:
                _idle.remove(engine)
                return engine
        return _idle.pop() if _idle else Engine()


def give_back(engine: Engine) -> None:
    """Keep an engine for later work."""
    with _lock:
        _idle.append(engine)


def warm_up() -> None:
    """Start an engine now, for work that is about to come."""
    engine = borrow()
    engine.start()
    give_back(engine)


@atexit.register
def stop_idle() -> None:
    """End the engines that are not in use."""
    with _lock:
        while _idle:
            _idle.pop().stop()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # a user's forked process must not share our pipes


def serve(scratch: str) -> None:
    """Answer tasks until the parent goes away. This is the child's main loop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)  # scripts print help text

    from dgsim.engine.feeder import Feeder
    from dgsim.engine.loader import new_context

    new_context()
    feeder: Feeder | None = None
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            setup, task, args = pickle.load(requests)
            failure, value, flows = None, None, 0
            try:
                if setup is not None:
                    old, feeder = feeder, None
                    if old is not None:
                        old.close()
                    feeder = Feeder(setup, Path(scratch))
                assert feeder is not None
                before = feeder.solves
                value = task(feeder, *args)
                flows = feeder.solves - before
            except DgsimError as error:
                failure = error
            except Exception as error:
                feeder = None
                failure = EngineError(f"The engine failed: {type(error).__name__}: {error}")
                failure.add_note(traceback.format_exc())
            key = feeder.setup.key if feeder is not None else ""
            pickle.dump((key, failure, value, flows), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # tearing the engine down is slow, and can itself abort
