"""One function over a stream of tasks, in order: in this process, on local cores, or on Dask."""

import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, TypeVar

from ase_cgcnn.errors import CGCNNError

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[int, int | None], None]  # done so far, and the total if it is known

_AHEAD = 8  # tasks in flight for each worker; this bounds the memory


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def mapped(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Iterator[Result]]:
    """The results, in order. Work starts on entry, so that the caller can get ready meanwhile."""
    if scheduler:
        with _on_dask(function, iter(tasks), scheduler) as results:
            yield results
        return
    rest = iter(tasks)
    first = list(itertools.islice(rest, workers or cores()))
    if len(first) <= 1 or multiprocessing.current_process().daemon:
        yield map(function, itertools.chain(first, rest))
    else:
        with _on_cores(function, itertools.chain(first, rest), len(first)) as results:
            yield results


def _in_order(
    submit: Callable[[Any], Any], tasks: Iterator[Any], ahead: Callable[[], int]
) -> Iterator[Any]:
    pending = deque(map(submit, itertools.islice(tasks, ahead())))

    def drain() -> Iterator[Any]:
        while pending:
            result = pending.popleft().result()
            pending.extend(map(submit, itertools.islice(tasks, max(ahead() - len(pending), 0))))
            yield result

    return drain()


@contextmanager
def _on_cores(function: Callable[[Any], Any], tasks: Iterator[Any], workers: int) -> Iterator[Any]:
    # Forked workers start at once and need no `__main__` guard in the user's script.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (os.getpid(),))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork")
            results = _in_order(
                lambda task: pool.submit(function, task),
                tasks,
                lambda: _AHEAD * workers,
            )
        yield results
    except BrokenProcessPool as error:
        raise CGCNNError(
            "a worker process died, perhaps for lack of memory. Earlier files are unchanged. "
            "Run the command again, with fewer --workers if it recurs."
        ) from error
    except BaseException:
        for process in list((pool._processes or {}).values()):
            process.kill()  # a long task must not hold up Ctrl-C
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


@contextmanager
def _on_dask(function: Callable[[Any], Any], tasks: Iterator[Any], address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise CGCNNError('--scheduler needs Dask. Run: pip install "dask[distributed]"') from error
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CGCNNError(
            f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=600)
            yield _in_order(
                lambda task: client.submit(_run_boxed, function, _Box(task), pure=False),
                tasks,
                lambda: _AHEAD * max(sum(client.nthreads().values()), 1),
            )
        except (KilledWorker, TimeoutError) as error:
            raise CGCNNError(
                f"the cluster at {address} has no workers, or one task killed several. Earlier "
                "files are unchanged. Start workers with more memory and run the command again."
            ) from error


class _Box:
    """Hides a task from Dask, which would search it for keys and rebuild its dataclasses."""

    def __init__(self, task: Any) -> None:
        self.task = task


def _run_boxed(function: Callable[[Any], Any], box: _Box) -> Any:
    return function(box.task)
