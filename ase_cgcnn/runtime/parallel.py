"""One function over a stream of tasks, in order: in this process, on local cores, or on Dask."""

import itertools
import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.workers import worker_pool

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
    """The results, in order. Work starts on entry."""
    if scheduler:
        with _on_dask(function, iter(tasks), scheduler) as results:
            yield results
        return
    rest = iter(tasks)
    first = list(itertools.islice(rest, workers or cores()))
    if len(first) <= 1 or multiprocessing.current_process().daemon:
        yield map(function, itertools.chain(first, rest))
    else:
        with worker_pool(function, len(first)) as submit:
            yield _in_order(submit, itertools.chain(first, rest), lambda: _AHEAD * len(first))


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
