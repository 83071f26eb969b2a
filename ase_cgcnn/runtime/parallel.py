"""One function over a stream of tasks, in order: in this process, on local cores, or on Dask."""

import itertools
import math
import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from ase_cgcnn.runtime.workers import Pool, worker_pool

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[int, int | None], None]  # done so far, and the total if it is known

_TASKS_AHEAD = 8  # in flight for each worker; this bounds the memory
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def cores() -> int:
    """How many cores this process may keep busy, under its affinity and any container's quota."""
    if hasattr(os, "sched_getaffinity"):
        visible = len(os.sched_getaffinity(0))
    else:
        visible = os.cpu_count() or 1
    return math.ceil(min([visible, *_cpu_quotas()]))


def _cpu_quotas() -> Iterator[float]:
    """In cores: the limits of this process's control groups, and of the groups above them."""
    try:
        memberships = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if not controllers:  # version 2 has one tree, and both numbers in one file
            files = ["cpu.max"]
        elif "cpu" in controllers.split(","):
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = _CGROUPS / controllers / level
            # Without a limit the file is absent, or its quota is "max" or -1.
            with suppress(OSError, ValueError):
                text = " ".join((folder / file).read_text() for file in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period


@contextmanager
def mapped(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Iterator[Result]]:
    """Like `map`, in parallel. Work starts on entry, and the workers are ended on leaving.

    Args:
        function: From a task to its result. All three must be able to pickle.
        tasks: Only a few for each worker are taken ahead, so they need not fit in memory.
        workers: The most local processes; by default one for each core. One means this process.
        scheduler: The address of a Dask scheduler, whose workers are used instead.

    Yields:
        An iterator of the results, in the tasks' order. It raises what a task raised.
    """
    remaining = iter(tasks)
    if scheduler:
        from ase_cgcnn.runtime.cluster import dask_cluster  # asyncio is slow to import

        with dask_cluster(function, scheduler) as cluster:
            yield _in_order(cluster, remaining)
        return
    # No more workers are started than there are tasks.
    first_tasks = list(itertools.islice(remaining, workers or cores()))
    remaining = itertools.chain(first_tasks, remaining)
    if len(first_tasks) <= 1 or multiprocessing.current_process().daemon:
        yield map(function, remaining)
    else:
        with worker_pool(function, len(first_tasks)) as pool:
            yield _in_order(pool, remaining)


def _in_order(pool: Pool, tasks: Iterator[Any]) -> Iterator[Any]:
    pending: deque[Any] = deque()

    def submit_more() -> None:
        room = max(_TASKS_AHEAD * pool.size() - len(pending), 0)
        pending.extend(map(pool.submit, itertools.islice(tasks, room)))

    def results() -> Iterator[Any]:
        while pending:
            result = pool.result(pending.popleft())
            submit_more()
            yield result

    submit_more()
    return results()
