import os
import signal
import threading

import pytest

from ase_cgcnn import CGCNNError
from ase_cgcnn.runtime.parallel import mapped


def test_results_keep_their_order_and_tasks_are_taken_as_needed():
    taken = []
    with mapped(abs, (taken.append(n) or -n for n in range(500)), workers=2) as results:
        for expected, result in enumerate(results):
            assert result == expected
            assert len(taken) < expected + 20
    assert len(taken) == 500


def test_an_error_in_a_task_reaches_the_caller():
    with (
        pytest.raises(ValueError, match="invalid literal"),
        mapped(int, "12x", workers=2) as results,
    ):
        list(results)


def die_while_answering(_):
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGKILL)).start()
    return bytes(30_000_000)


@pytest.mark.skipif(os.name != "posix" or os.uname().sysname != "Linux", reason="needs fork")
def test_a_worker_that_dies_while_answering_is_an_error_and_no_hang():
    with (
        pytest.raises(CGCNNError, match="worker process died"),
        mapped(die_while_answering, range(10**4), workers=2) as results,
    ):
        sum(map(len, results))
