"""The real mp-api client against a mock of the service on loopback."""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from urllib.parse import parse_qsl, urlparse

import pytest
from crystals import FORMATION, labelled
from pymatgen.io.ase import AseAtomsAdaptor

from ase_cgcnn.store.reader import Store

pytestmark = pytest.mark.skipif(not find_spec("mp_api"), reason="needs the extra mp")
KEY = "k" * 20 + "0123456789ab"


@pytest.fixture(scope="module")
def documents():
    return [
        {
            "material_id": f"mp-{at + 1}",
            "chemsys": "-".join(sorted(set(atoms.symbols))),
            "structure": AseAtomsAdaptor.get_structure(atoms).as_dict() | {"properties": {}},
            FORMATION: atoms.info[FORMATION],
            "energy_per_atom": -6.3,
            "uncorrected_energy_per_atom": -6.0,
            "bulk_modulus": {"voigt": 110.0, "reuss": 90.0, "vrh": 100.0} if at == 0 else None,
            "homogeneous_poisson": 0.25,
        }
        for at, atoms in enumerate(labelled(1050))
    ]


class Service(BaseHTTPRequestHandler):
    def do_GET(self):
        url, server = urlparse(self.path), self.server
        query = dict(parse_qsl(url.query))
        if url.path == "/heartbeat":
            return self.answer(
                200,
                {"version": "0.99.0", "db_version": "2026.01", "access_controlled_batch_ids": []},
            )
        if self.headers["x-api-key"] != KEY:
            return self.answer(401, {"detail": f"Invalid key {self.headers['x-api-key']}"})
        if server.limited:
            server.limited = False
            return self.answer(429, {"detail": "slow down"})
        found = server.documents
        for parameter, field in (("material_ids", "material_id"), ("chemsys", "chemsys")):
            found = [
                d
                for d in found
                if parameter not in query or d[field] in query[parameter].split(",")
            ]
        skip, fields = int(query.get("_skip", 0)), query["_fields"].split(",")
        page = found[skip : skip + min(int(query["_limit"]), 1000)]
        if "structure" in fields:
            if server.served >= server.fails_after:
                return self.answer(500, {"detail": "down"})
            server.served += len(page)
        return self.answer(
            200,
            {
                "data": [{f: d.get(f) for f in fields} for d in page],
                "meta": {"total_doc": len(found)},
            },
        )

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Retry-After", "0")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def service(documents, cgcnn, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Service)
    server.documents, server.limited, server.served, server.fails_after = documents, True, 0, 10**9
    threading.Thread(target=server.serve_forever, daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}/"
    environment = os.environ | {
        "MP_API_ENDPOINT": address,
        "MPRESTER_ENDPOINT": address,
        "no_proxy": "127.0.0.1",
        "HOME": str(tmp_path),
    }
    server.download = lambda *arguments, key=KEY: cgcnn(
        "download", *arguments, "-o", tmp_path / "mp.h5", env=environment | {"MP_API_KEY": key}
    )
    yield server
    server.shutdown()
    server.server_close()


def test_systems_and_ids_with_their_units(service, documents, tmp_path):
    result = service.download("--system", "Li-Na-O", "--id", "mp-1,mp-99999")
    assert result.returncode == 0, result.stderr
    assert "mp-99999" in result.stderr
    with Store(tmp_path / "mp.h5") as store:
        assert set(store.ids()) == {"mp-1"} | {
            d["material_id"] for d in documents if d["chemsys"] in ("Li-O", "Na-O")
        }
        first = store.ids().index("mp-1")
        labels = [
            store.label(name)[first]
            for name in (FORMATION, "energy_per_atom", "bulk_modulus", "poisson_ratio")
        ]
    assert labels == [documents[0][FORMATION], -6.0, 100.0, 0.25]


def test_everything_is_paged_and_resumed_and_the_key_is_written_nowhere(service, tmp_path):
    service.fails_after = 300
    failed = service.download("--all")
    assert (failed.returncode, "run the command again" in failed.stderr) == (2, True)
    assert all(
        KEY.encode() not in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()
    )
    service.fails_after = 10**9
    assert service.download("--all").returncode == 0
    assert service.served == 1050
    with Store(tmp_path / "mp.h5") as store:
        assert len(set(store.ids())) == len(store) == 1050
    assert KEY.encode() not in (tmp_path / "mp.h5").read_bytes()


def test_a_missing_or_wrong_key(service):
    assert "MP_API_KEY is not set" in service.download("--all", key="").stderr
    result = service.download("--all", key="w" * 32)
    assert (result.returncode, "401" in result.stderr, "w" * 32 in result.stderr) == (
        2,
        True,
        False,
    )
