"""A Dask cluster on loopback, in threads of this process."""

import pytest

from ase_cgcnn import CGCNNError
from ase_cgcnn.runtime.outputs import replacing
from ase_cgcnn.runtime.parallel import mapped

distributed = pytest.importorskip("distributed", reason="needs the extra dask")


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr("ase_cgcnn.runtime.cluster._SECONDS_TO_CONNECT", 3)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **options
    ) as started:
        yield started


def test_a_tasks_own_error_is_not_blamed_on_the_cluster(cluster, tmp_path):
    with (
        pytest.raises(FileNotFoundError),
        mapped(open, [tmp_path / "absent"], scheduler=cluster.scheduler_address) as results,
    ):
        list(results)


def test_a_lost_scheduler_is_not_a_full_disk(cluster, tmp_path):
    with (
        pytest.raises(CGCNNError, match=r"scheduler at .* was lost"),
        mapped(abs, range(1000), scheduler=cluster.scheduler_address) as results,
        replacing(tmp_path / "out.h5"),
    ):
        for result in results:
            if result == 3:
                cluster.close()
