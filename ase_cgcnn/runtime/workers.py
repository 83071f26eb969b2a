"""Local worker processes, each on a pipe of its own.

The standard library's pools share one pipe, and wait for ever if a worker dies while writing to it.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, NamedTuple

from ase_cgcnn.errors import CGCNNError

_SECONDS_BETWEEN_PARENT_CHECKS = 0.5


class Pool(NamedTuple):
    """Workers that all run one function."""

    submit: Callable[[Any], Any]  # a task to its future
    result: Callable[[Any], Any]  # waits for a future, and raises what its task raised
    size: Callable[[], int]  # how many workers there are now


@contextmanager
def worker_pool(function: Callable[[Any], Any], workers: int) -> Iterator[Pool]:
    """On leaving, the workers are ended whatever they are doing."""
    # Forked workers start at once and need no `__main__` guard in the user's script.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    idle: SimpleQueue[Connection] = SimpleQueue()

    def run(task: Any) -> Any:
        pipe = idle.get()
        try:
            pipe.send(task)
            result, error = pipe.recv()
        except (EOFError, OSError):
            raise CGCNNError(
                "a worker process died, perhaps for lack of memory. Earlier files are unchanged. "
                "Run the command again (with --resume, if it has that), and with fewer --workers "
                "if this recurs."
            ) from None
        finally:
            idle.put(pipe)
        if error:
            raise error
        return result

    with ExitStack() as pipes, ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi-threaded.*fork")
        threads = ThreadPoolExecutor(workers)
        stack.callback(threads.shutdown, cancel_futures=True)
        for _ in range(workers):
            ours, theirs = context.Pipe()
            process = context.Process(
                target=_serve, args=(function, theirs, os.getpid()), daemon=True
            )
            with theirs:
                process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
            idle.put(pipes.enter_context(ours))
        yield Pool(lambda task: threads.submit(run, task), Future.result, lambda: workers)


def _serve(function: Callable[[Any], Any], pipe: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # collecting would copy every page of objects that the parent shares

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_PARENT_CHECKS)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            task = pipe.recv()
            try:
                result = function(task)
            except Exception as error:
                if not isinstance(error, CGCNNError):
                    error.add_note(traceback.format_exc())
                pipe.send((None, error))
            else:
                pipe.send((result, None))
