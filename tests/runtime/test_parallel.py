import errno
import os
import signal
import threading

import pytest

from ase_cgcnn import CGCNNError
from ase_cgcnn.runtime import parallel
from ase_cgcnn.runtime.outputs import replacing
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


V1 = "cpu,cpuacct/cpu.cfs_"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("0::/a", {"other/cpu.max": "100000 100000"}, 64),
        ("3:cpu,cpuacct:/docker/x", {V1 + "quota_us": "50000", V1 + "period_us": "100000"}, 1),
        ("3:cpu,cpuacct:/", {V1 + "quota_us": "-1", V1 + "period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_bounds_the_workers(membership, files, expected, tmp_path, monkeypatch):
    for name, text in {"own": f"5:memory:/\n{membership}", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(parallel, "_CGROUPS", tmp_path)
    monkeypatch.setattr(parallel, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert parallel.cores() == expected


@pytest.mark.parametrize(("number", "is_full"), [(errno.ENOSPC, True), (errno.EPIPE, False)])
def test_only_a_full_disk_is_called_one(number, is_full, tmp_path):
    with pytest.raises(CGCNNError) as caught, replacing(tmp_path / "out.csv"):
        raise OSError(number, os.strerror(number))
    assert ("Free some space" in str(caught.value)) == is_full
