"""The recipe of the shipped model, from random weights, on made-up alloys that EMT labels."""

import gzip
import io
import itertools

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from crystals import FORMATION, ROOT

from ase_cgcnn import predict
from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.formula import parse_formula, write_formula
from ase_cgcnn.energies.mp2020 import element_energies
from ase_cgcnn.models.checkpoint import read_spec
from ase_cgcnn.stability.builtin import Builtin
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.store.reader import Store

METALS = ["Al", "Ni", "Cu", "Pd", "Ag", "Pt", "Au"]
CONFIG = """
targets = [
    "formation_energy_per_atom", "volume_per_atom", "band_gap", "band_gap_hse",
    "band_gap_experiment",
]
model = { width = 32, layers = 1 }
augment = { scale = 0.05 }
"""


class OnOurScale(EMT):
    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.results["energy"] += element_energies()[atoms.numbers].sum()


def alloy(symbols, name, **labels):
    atoms = bulk("Cu", a=3.9, cubic=True)
    atoms.symbols = symbols
    atoms.info = {"id": name, FORMATION: EMT().get_potential_energy(atoms) / 4, **labels}
    return atoms


def write_table(path, header, rows):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    path.write_bytes(gzip.compress("\n".join(lines).encode()))


def write_frames(path, frames):
    path.parent.mkdir(exist_ok=True)
    text = io.StringIO()
    ase.io.write(text, frames, format="extxyz")
    path.write_bytes(gzip.compress(text.getvalue().encode()))


@pytest.fixture
def data(tmp_path):
    """Gives the folder. Every third crystal of `mp` and `wbm` is held out."""
    pairs = [[a, a, a, b] for a, b in itertools.permutations(METALS, 2)]
    triples = [[a, a, b, c] for a, b, c in itertools.permutations(METALS, 3) if b < c]
    mp = [alloy(s, f"mp-{i}", band_gap=0.1 * (i % 5)) for i, s in enumerate(pairs + triples[::3])]
    wbm = [alloy(s, f"wbm-{i}", new=("system", "family")[i % 2]) for i, s in enumerate(triples)]
    pool = [
        alloy(list(s), f"pool-{i}", geometry=("dft", "generated")[i % 2])
        for i, s in enumerate(itertools.combinations(METALS, 4))
    ]
    write_frames(tmp_path / "mp" / "all.extxyz.gz", mp)
    write_frames(tmp_path / "wbm" / "all.extxyz.gz", wbm)
    write_frames(tmp_path / "pool" / "all.extxyz.gz", pool)
    stable = alloy(["Ni", "Ni", "Al", "Al"], "more", **{FORMATION: -0.6})
    write_frames(tmp_path / "mp-more.extxyz.gz", [stable])
    newer = alloy(["Cu", "Cu", "Au", "Au"], "newer", geometry="relaxed")
    write_frames(tmp_path / "outside" / "mp-newer.extxyz.gz", [newer])
    write_table(
        tmp_path / "mp-labels.csv.gz",
        f"id,{FORMATION},formation_origin,band_gap_hse,band_gap_experiment",
        [
            (a.info["id"], a.info[FORMATION], 2024, 2 * a.info["band_gap"], "" if i % 2 else 1)
            for i, a in enumerate(mp)
        ],
    )
    rows = [(a.info["id"], a.get_chemical_formula(), a.info[FORMATION]) for a in mp[:42]]
    write_table(tmp_path / "references.csv.gz", f"id,formula,{FORMATION}", rows)
    rows = [(a.info["id"], a.info[FORMATION]) for a in pool[::2]]
    write_table(tmp_path / "pool-energies.csv.gz", f"id,{FORMATION}", rows)
    rows = [
        (source, "val" if i % 4 else "test", atoms.info["id"])
        for source, frames in (("mp", mp), ("wbm", wbm))
        for i, atoms in enumerate(frames[::3])
    ]
    rows.append(("wbm", "test", "wbm-1"))
    write_table(tmp_path / "held-out.csv.gz", "source,split,id", rows)
    return tmp_path


@pytest.fixture
def recipes(data, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "pretrained" / "recipes")
    import labelling
    import retrain
    import sources
    import substitution

    monkeypatch.setattr(substitution, "ELEMENTS", METALS)
    monkeypatch.setattr(sources, "HELD_OUT", data / "held-out.csv.gz")
    monkeypatch.setattr(labelling, "ELEMENTS", METALS)
    monkeypatch.setattr(labelling, "_OXIDES", 0)
    monkeypatch.setattr(labelling, "_OTHER_SALTS", 0)
    monkeypatch.setattr(labelling, "MOST_CANDIDATE_ATOMS", 6)
    monkeypatch.setattr(labelling, "STEPS", 10)
    sources.held_out.cache_clear()
    yield retrain, sources
    sources.held_out.cache_clear()


def test_the_recipe_makes_a_model_and_its_references_with_nothing_held_out_learned(data, recipes):
    retrain, sources = recipes
    (data / "first.toml").write_text(CONFIG)
    work = data / "work"
    work.mkdir()
    recipe = retrain.Recipe(
        data,
        work,
        shipped=data,
        configs=data,
        potential=OnOurScale(),
        workers=1,
        first_epochs=10,
        rounds=(retrain.Round("first", 2, systems=2, formulas=2, generated=6, substituted=12),),
    )
    recipe.make_general(start=None)

    spec = read_spec(data / "general.safetensors")
    counts = {source["name"]: source for source in spec.training["sources"]}
    assert (counts["mp"]["train"], counts["mp"]["model_labelled"]) == (51, False)
    for name in ("pool", "generated", "searches", "substituted"):
        assert counts[name]["model_labelled"]
        assert counts[name]["train"] > 0
    assert spec.calibrator is not None
    (row,) = predict(alloy(["Cu"] * 3 + ["Au"], "x"), data / "general.safetensors", hull="none")
    assert row[f"{FORMATION}_low"] < row[FORMATION] < row[f"{FORMATION}_high"]

    with Store(work / "round-1.h5") as store:
        crystals = store.crystals(np.arange(len(store)))
        labelled = zip(crystals, store.label("origin"), store.label("split"), strict=True)
    for crystal, origin, split in labelled:
        if origin in ("mp", "wbm"):
            name = crystal.id.partition("-copy")[0]
            assert split == sources.held_out().get((origin, name), "train")
        elif origin in retrain.MODEL_LABELLED:
            assert write_formula(crystal.composition()) not in sources.held_out_formulas(data)
    hull = Hull(Builtin.load(data / "references.safetensors").references)
    formulas = Compositions.of_dicts(map(parse_formula, ("Cu3Au", "NiAl", "PdPt")))
    assert hull.known(formulas).tolist() == [True, True, False]


def test_the_shipped_split_is_that_of_the_data(shared, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "pretrained" / "recipes")
    import sources

    path = shared / "data" / "outside" / "oqmd.extxyz.gz"
    frames = ase.io.read(io.StringIO(gzip.decompress(path.read_bytes()).decode()), ":", "extxyz")
    ours = [crystal.labels["split"] for crystal in sources.crystals_in(path)]
    assert ours == [atoms.info["split"] for atoms in frames]
