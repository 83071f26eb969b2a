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
from typing import Any

from ase_cgcnn.errors import CGCNNError


@contextmanager
def worker_pool(
    function: Callable[[Any], Any], workers: int
) -> Iterator[Callable[[Any], Future[Any]]]:
    """Yields `submit(task)`. On leaving, the workers are ended whatever they are doing."""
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
        yield lambda task: threads.submit(run, task)


def _serve(function: Callable[[Any], Any], pipe: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # collecting would copy every page of objects that the parent shares

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            task = pipe.recv()
            try:
                answer = function(task), None
            except Exception as error:
                if not isinstance(error, CGCNNError):
                    error.add_note(traceback.format_exc())
                pipe.send((None, error))
            else:
                pipe.send(answer)
