"""OpenDSS in a child process, so that a model which aborts it cannot take the caller along.

A task is a module-level function whose first argument is the loaded Feeder. Tasks and replies are
pickled over the child's standard input and output. The child is a plain interpreter: it needs no
`__main__` guard in the user's script, and it ends when its parent does.
"""

from __future__ import annotations

import atexit
import contextlib
import io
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
_START = "import sys; sys.path[:] = sys.argv[3:]; from dgsim.engine.workers.process import serve; serve(*sys.argv[1:3])"
_LOG = "start.log"  # what the child says until it is ready
_READY = "ready"
_REINSTALL = "The model is not the cause. Check this installation of Python, or install dgsim again."


class EngineDiedError(EngineError):
    """The child ended in the middle of a task."""

    before_ready: str | None = None  # its last words, if it never came as far as a task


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
            # The user's folder may hold a model from anyone, so nothing is looked for there: see _Requests.
            here, own = Path.cwd().resolve(), Path(__file__).resolve().parents[3]
            paths = [str(path) for entry in sys.path if (path := Path(entry).resolve()) != here or path == own]
            paths.append(str(own))
            kept = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
            threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            try:
                with Path(self._scratch, _LOG).open("wb") as log:
                    self._child = subprocess.Popen(
                        [sys.executable, "-P", "-c", _START, self._scratch, str(here), *paths],
                        stdin=subprocess.PIPE,
                        stdout=subprocess.PIPE,
                        stderr=log,
                        cwd=self._scratch,
                        env={**kept, **threads, "DSS_CAPI_ALLOW_DOSCMD": "0", "DSS_CAPI_ALLOW_EDITOR": "0"},
                        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
                    )
            except OSError as error:
                shutil.rmtree(self._scratch, ignore_errors=True)
                raise EngineError(
                    f"A worker could not be started with {sys.executable}: {error}. {_REINSTALL}"
                ) from None
        return self._child

    def call(self, setup: Setup, task: Task, args: tuple[Any, ...]) -> tuple[Any, int]:
        """Run a task, again if the child dies. Return its value and the power flows that it took."""
        for _ in range(_ATTEMPTS):
            try:
                return self.call_once(setup, task, args)
            except EngineDiedError as error:
                death = error
        if death.before_ready is not None:
            raise EngineError(f"A worker aborted as it started ({death}). {_REINSTALL}\n{death.before_ready}".strip())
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
            pickle.dump(request, child.stdin, pickle.HIGHEST_PROTOCOL)  # whole, so that a bad one leaves no remains
            child.stdin.flush()
            self.key, failure, value, flows = pickle.load(child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            said = self._last_words(child)
            self.stop()
            death = EngineDiedError(f"exit status {child.returncode}")
            death.before_ready = said
            raise death from None
        except BaseException:
            self.stop()  # its reply would be taken for the next task's
            raise
        if failure is not None:
            raise failure
        return value, flows

    def _last_words(self, child: subprocess.Popen[bytes]) -> str | None:
        """Return the end of what a child said, unless it had got ready."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(2)
        try:
            said = Path(self._scratch, _LOG).read_text(encoding="utf-8", errors="replace").strip().splitlines()
        except OSError:
            return None
        return None if said[-1:] == [_READY] else "\n".join(said[-6:])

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


class _Requests(pickle.Unpickler):
    """Looks in the user's folder only for a module that a request names, as it does a limit of the user's own."""

    folder = ""

    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except ModuleNotFoundError:
            sys.path.append(self.folder)
            try:
                return super().find_class(module, name)
            finally:
                sys.path.pop()


def serve(scratch: str, users_folder: str) -> None:
    """Answer tasks until the parent goes away. This is the child's main loop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)  # scripts print help text

    from dgsim.engine.feeder import Feeder
    from dgsim.engine.loader import new_context

    new_context()
    print(f"\n{_READY}", file=sys.stderr, flush=True)
    os.dup2(nowhere, 2)
    _Requests.folder = users_folder
    feeder: Feeder | None = None
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            request = pickle.load(requests)
            failure, value, flows = None, None, 0
            try:
                setup, task, args = _Requests(io.BytesIO(request)).load()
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
                failure = EngineError(
                    f"A worker failed with {type(error).__name__}: {error}. Run dgsim check on the model; if that "
                    "names no cause, please report this."
                )
                failure.add_note(traceback.format_exc())
            key = feeder.setup.key if feeder is not None else ""
            pickle.dump((key, failure, value, flows), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
    os.chdir(Path(scratch).parent)  # Windows does not remove a process's own folder
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # tearing the engine down is slow, and can itself abort
