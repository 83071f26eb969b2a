import os
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
from crystals import EXAMPLES
from processes import free_port, running

from ase_cgcnn import build, screen
from ase_cgcnn.store.reader import Store

distributed = pytest.importorskip("distributed", reason="needs the extra dask")


@pytest.fixture
def cluster(tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    options = {
        "stderr": subprocess.DEVNULL,
        "cwd": tmp_path,
        "env": os.environ | {"OMP_NUM_THREADS": "1"},
    }
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [
        "dask",
        "worker",
        address,
        "--host",
        "127.0.0.1",
        "--nthreads",
        1,
        "--no-nanny",
        *local,
    ]
    with ExitStack() as stack:
        stack.enter_context(running("dask", "scheduler", "--host", address, *local, **options))
        workers = [stack.enter_context(running(*worker, **options)) for _ in range(2)]
        with distributed.Client(address, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, workers


def test_a_cluster_gives_the_local_results_even_when_a_worker_is_killed(
    cluster, many_file, tmp_path
):
    (address, workers), inputs = cluster, [many_file, EXAMPLES, tmp_path / "missing.cif"]
    build(inputs, tmp_path / "far.h5", scheduler=address)
    build(inputs, tmp_path / "near.h5")
    with Store(tmp_path / "far.h5") as far, Store(tmp_path / "near.h5") as near:
        assert far.ids() == near.ids()
        everything = np.arange(len(near))
        np.testing.assert_array_equal(
            far.graphs(everything).distance, near.graphs(everything).distance
        )

    def kill_one(done, _):
        if done > 1000:
            workers[0].kill()

    rows = screen(inputs, scheduler=address, progress=kill_one).rows
    assert (workers[0].wait(10), workers[1].poll()) == (-9, None)
    assert len(rows) == 8009
    for row, local in zip(rows, screen(inputs).rows, strict=True):
        numbers = [name for name, value in local.items() if isinstance(value, float)]
        assert [row.pop(n) for n in numbers] == pytest.approx(
            [local.pop(n) for n in numbers], rel=1e-4, abs=1e-5
        )
        assert row == local
