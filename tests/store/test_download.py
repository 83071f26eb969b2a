"""The real mp-api client against a mock of the service on loopback.

The mock follows the source of the server, emmet-api: ids go in either way and come out in letters,
the summary mixes functionals, and there is a thermo document for each kind of hull.
"""

import json
import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from urllib.parse import parse_qsl, urlparse

import numpy as np
import pytest
from crystals import FORMATION, csv_rows, labelled

from ase_cgcnn import CGCNNError, download
from ase_cgcnn.io.materials_project import canonical_id
from ase_cgcnn.store.reader import Store

pytestmark = pytest.mark.skipif(not find_spec("mp_api"), reason="needs the extra mp")
KEY = "k" * 20 + "0123456789ab"
MATERIALS = labelled(1050)  # mp-1 onwards; more than one page
ONLY_R2SCAN, R2SCAN_GAP, HUGE_MODULUS, NEGATIVE_REUSS = 2, 3, 4, 5
FILTERS = {"material_ids": "material_id", "chemsys": "chemsys", "thermo_types": "thermo_type"}


def in_letters(identifier):
    from emmet.core.mpid import AlphaID

    return str(AlphaID(int(AlphaID(identifier)), padlen=8, prefix="mp"))


def as_structure(atoms, scale):
    sites = zip(atoms.symbols, atoms.get_scaled_positions().tolist(), strict=True)
    return {
        "lattice": {"matrix": (scale * atoms.cell.array).tolist()},
        "sites": [{"species": [{"element": s, "occu": 1}], "abc": abc} for s, abc in sites],
    }


@pytest.fixture(scope="module")
def collections():
    made = {"summary": [], "thermo": [], "core": []}
    for number, atoms in enumerate(MATERIALS, start=1):
        common = {
            "material_id": in_letters(number),
            "chemsys": "-".join(sorted(atoms.symbols)),
            "composition_reduced": dict.fromkeys(atoms.symbols, 1.0),
            "energy_above_hull": 0.5 if number % 2 else 0.0,
        }
        mixed = {FORMATION: atoms.info[FORMATION] + 0.07, "uncorrected_energy_per_atom": -29.7}
        gga_task, r2scan_task = (in_letters(10 * number + n).removeprefix("mp-") for n in (0, 1))
        gap_task = r2scan_task if number in (ONLY_R2SCAN, R2SCAN_GAP) else gga_task
        summary = {
            "structure": as_structure(atoms, 0.99),
            "band_gap": 1.5,
            "efermi": 2.0,
            "origins": [
                {"name": "electronic_structure", "task_id": gap_task},
                {"name": "structure", "task_id": r2scan_task},
            ],
            "bulk_modulus": {"vrh": 4e8 if number == HUGE_MODULUS else 100.0},
            "shear_modulus": {"vrh": 40.0, "reuss": -9.0 if number == NEGATIVE_REUSS else 35.0},
            "homogeneous_poisson": 0.25,
        }
        gga = {
            "thermo_type": "GGA_GGA+U",
            FORMATION: atoms.info[FORMATION],
            "energy_per_atom": -6.3,
            "uncorrected_energy_per_atom": -6.0,
            "energy_type": "GGA",
            "entries": {"GGA": {"structure": as_structure(atoms, 1.0)}},
        }
        made["summary"].append(common | mixed | summary)
        run_type = {1: "PBE", 4: "PBE+U"}.get(number, "GGA")
        made["core"].append(common | {"run_types": {gga_task: run_type, r2scan_task: "r2SCAN"}})
        if number != ONLY_R2SCAN:
            made["thermo"].append(common | gga)
        made["thermo"].append(common | mixed | {"thermo_type": "GGA_GGA+U_R2SCAN"})
    return made


class Service(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlparse(self.path)
        query = dict(parse_qsl(url.query))
        server = self.server
        if url.path == "/heartbeat":
            versions = {"version": "0.99.0", "db_version": "2026.01"}
            return self.answer(200, versions | {"access_controlled_batch_ids": []})
        if self.headers["x-api-key"] != KEY:
            return self.answer(401, {"detail": f"Invalid key {self.headers['x-api-key']}"})
        if server.limited:
            server.limited = False
            return self.answer(429, {"detail": "slow down"})
        route = url.path.strip("/").removeprefix("materials/")
        if route != "summary" and "_sort_fields" in query:
            return self.answer(400, {"detail": "unknown query parameter"})
        matching = self.matching(server.collections[route], query)
        page = matching[int(query.get("_skip", 0)) :][: min(int(query["_limit"]), 1000)]
        fields = query["_fields"].split(",")
        server.fields.update(fields)
        if "band_gap" in fields:
            if server.served >= server.fails_after:
                return self.answer(500, {"detail": "down"})
            server.served += len(page)
        data = [{name: document[name] for name in fields if name in document} for document in page]
        return self.answer(200, {"data": data, "meta": {"total_doc": len(matching)}})

    def matching(self, documents, query):
        for parameter, field in FILTERS.items():
            if parameter in query:
                values = query[parameter].split(",")
                wanted = set(map(in_letters, values) if field == "material_id" else values)
                documents = [document for document in documents if document[field] in wanted]
        highest = float(query.get("energy_above_hull_max", "inf"))
        return [document for document in documents if document["energy_above_hull"] <= highest]

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Retry-After", "0")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def service(collections, tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Service)
    vars(server).update(
        collections=collections, limited=True, served=0, fails_after=np.inf, fields=set()
    )
    resolve = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        assert host == "127.0.0.1"
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    for name, value in {"MP_API_KEY": KEY, "no_proxy": "*", "HOME": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    # The client reads its address from the environment only when it is first imported.
    from mp_api.client.core.settings import MAPI_CLIENT_SETTINGS

    monkeypatch.setattr(MAPI_CLIENT_SETTINGS, "ENDPOINT", f"http://127.0.0.1:{server.server_port}/")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def ids_in(*formulas):
    return {f"mp-{n}" for n, a in enumerate(MATERIALS, start=1) if str(a.symbols) in formulas}


@pytest.mark.parametrize("number", [0, 23, 26, 676, 149, 3_347_529, 3_347_530, 10**9])
def test_ids_are_spelled_as_emmet_spells_them(number):
    from emmet.core.mpid import AlphaID

    assert canonical_id(in_letters(number)) == AlphaID(in_letters(number)).string


def test_systems_and_ids_in_either_spelling(service, tmp_path):
    summary = download(tmp_path / "mp.h5", system="Li-Na-O", id=["mp-1,mp-99999", "mp-aaaaaaax"])
    assert "not found: mp-99999" in summary.notes
    with Store(tmp_path / "mp.h5") as store:
        assert set(store.ids()) == {"mp-1", "mp-23"} | ids_in("LiO", "NaO")


def test_only_possible_labels_on_the_gga_scale_are_stored(service, tmp_path):
    summary = download(tmp_path / "mp.h5", ids=[f"mp-{number}" for number in range(1, 6)])
    formation = [atoms.info[FORMATION] for atoms in MATERIALS[:5]]
    formation[ONLY_R2SCAN - 1] = np.nan
    expected = {
        FORMATION: formation,
        "energy_per_atom": [-6, np.nan, -6, -6, -6],
        "band_gap": [1.5, np.nan, np.nan, 1.5, 1.5],
        "bulk_modulus": [100, 100, 100, np.nan, np.nan],
        "poisson_ratio": [0.25, 0.25, 0.25, np.nan, np.nan],
    }
    with Store(tmp_path / "mp.h5") as store:
        for name, labels in expected.items():
            np.testing.assert_array_equal(store.label(name), labels)
        (first,) = store.crystals(np.arange(1))
    np.testing.assert_allclose(first.cell, MATERIALS[0].cell.array)
    named = [note.rpartition(": ")[2] for note in summary.notes if "labels are left out" in note]
    assert named == ["mp-2", "mp-2, mp-3", "mp-4, mp-5"]


def test_a_table_for_a_hull_takes_no_structures(service, tmp_path):
    download(tmp_path / "hull.csv", system="Li-O")
    rows = csv_rows(tmp_path / "hull.csv")
    on_hull = {key for key in ids_in("LiO") if int(key[3:]) % 2 == 0} - {f"mp-{ONLY_R2SCAN}"}
    assert {row["id"] for row in rows} == on_hull != set()
    for row in rows:
        label = MATERIALS[int(row["id"][3:]) - 1].info[FORMATION]
        assert (row["formula"], float(row[FORMATION])) == ("Li1O1", pytest.approx(label, abs=1e-5))
    assert not service.fields & {"structure", "entries"}


def test_everything_is_paged_and_resumed_and_the_key_is_written_nowhere(service, tmp_path):
    service.fails_after = 300
    with pytest.raises(CGCNNError, match="run the command again"):
        download(tmp_path / "mp.h5", all=True)
    written = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    service.fails_after = np.inf
    summary = download(tmp_path / "mp.h5", everything=True)
    assert service.served == 1050
    assert any(note.endswith("moduli: mp-4, mp-5") for note in summary.notes)
    with Store(tmp_path / "mp.h5") as store:
        assert len(set(store.ids())) == len(store) == 1050
    assert not any(KEY.encode() in data for data in [*written, (tmp_path / "mp.h5").read_bytes()])


def test_a_missing_or_wrong_key_and_a_wrong_id(service, tmp_path, monkeypatch):
    with pytest.raises(CGCNNError, match="'Si' is not a Materials Project id"):
        download(tmp_path / "mp.h5", id="Si")
    monkeypatch.setenv("MP_API_KEY", "")
    with pytest.raises(CGCNNError, match="MP_API_KEY is not set"):
        download(tmp_path / "mp.h5", all=True)
    monkeypatch.setenv("MP_API_KEY", "w" * 32)
    with pytest.raises(CGCNNError, match=r"401.*Invalid key <key>"):
        download(tmp_path / "mp.h5", all=True)


def test_the_command_against_a_mock_written_apart_from_ours(shared, tmp_path):
    script = shared / "cases" / "workflows" / "mp_mock.py"
    command = [sys.executable, script, tmp_path / "mp.h5", "--id", "mp-23,mp-26,mp-134,mp-99999"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, env=environment)
    assert (result.returncode, "not found: mp-99999\n" in result.stderr) == (0, True), result.stderr
    with Store(tmp_path / "mp.h5") as store:
        assert store.ids() == ["mp-23", "mp-26", "mp-134"]
        assert "energy_per_atom" not in store.kinds
        np.testing.assert_array_equal(store.label("bulk_modulus"), [100, 100, np.nan])
