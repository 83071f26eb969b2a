"""Workers on a Dask cluster."""

import asyncio
import concurrent.futures
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.workers import Pool

_SECONDS_TO_CONNECT = 15
_SECONDS_FOR_A_WORKER = 600  # a batch system may start the workers well after the scheduler


@contextmanager
def dask_cluster(function: Callable[[Any], Any], address: str) -> Iterator[Pool]:
    """A pool that runs `function` on the workers of the scheduler at `address`."""
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise CGCNNError('--scheduler needs Dask. Run: pip install "dask[distributed]"') from error
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CGCNNError(
            f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from error

    @contextmanager
    def explained() -> Iterator[None]:
        """Dask reports a lost scheduler in several ways, some of them like a failing disk."""
        try:
            yield
        except (KilledWorker, TimeoutError) as error:
            raise CGCNNError(
                f"the cluster at {address} has no workers, or one task killed several. Earlier "
                "files are unchanged. Start workers with more memory and run the command again."
            ) from error
        except (Exception, asyncio.CancelledError) as error:
            signs = (OSError, asyncio.CancelledError, concurrent.futures.CancelledError)
            if client.status == "running" and not isinstance(error, signs):
                raise
            raise CGCNNError(
                f"the Dask scheduler at {address} was lost. Earlier files are unchanged. Start it "
                "and its workers, and run the command again (with --resume, if it has that)."
            ) from error

    @explained()
    def submit(task: Any) -> Any:
        return client.submit(_run_boxed, function, _Box(task), pure=False)

    def result(future: Any) -> Any:
        with explained():
            error = future.exception()
            if error is None or isinstance(error, KilledWorker) or future.status != "error":
                return future.result()
        raise error  # the task's own

    @explained()
    def size() -> int:
        return max(sum(client.nthreads().values()), 1)

    with client:
        with explained():
            client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        yield Pool(submit, result, size)


class _Box:
    """Hides a task from Dask, which would search it for keys and rebuild its dataclasses."""

    def __init__(self, task: Any) -> None:
        self.task = task


def _run_boxed(function: Callable[[Any], Any], box: _Box) -> Any:
    return function(box.task)
