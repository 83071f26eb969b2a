import io
import random
from dataclasses import astuple

import ase.io
import numpy as np
import pytest
from ase.constraints import FixAtoms, FixCartesian, FixScaled
from crystals import labelled, salt
from format_samples import crystal_in, error_in, read_text

from ase_cgcnn.crystal.convert import from_object, from_plain, to_atoms, to_plain
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import extxyz, extxyz_batch
from ase_cgcnn.io.formats.extxyz_writer import frame_text

HEAD = 'Lattice="4 0 0 0 4 0 0 0 4" Properties=species:S:1:pos:R:3'
ATOMS = "Cs 0 0 0\nCl 2 2 2\n"
LABELS = [
    *(
        "id=007",
        "id=NA",
        "material_id=7",
        "gap=1.5",
        "gap=2",
        "gap=nan",
        "gap=1.0e+999",
        "e=5.2D+00",
    ),
    *("ok=T", "kind=metal", "kind=n/a", 'note="a b=c"', 'v="1 2 3"', "formula=KCl", "flag"),
    *('j="_JSON [1, 2]"', 'j="_JSON {"', "spacegroup=5", 'pbc="T T F"', "PBC=F", 'q="1.5"', "x="),
]
BODIES = [*[ATOMS] * 12, "Cs 0 0 nan\n", "X 0 0 0\n", "cs 0 0 0\n", "Cs 0 0\n", "Cs 1D0 0 0\n"]


def test_the_quick_path_gives_what_the_general_one_does():
    chance = random.Random(0)
    frames = []
    for _ in range(1500):
        head = chance.choice([*[HEAD] * 8, HEAD.replace('0 4"', '0 0"'), HEAD + ":forces:R:1"])
        body = chance.choice(BODIES).replace("\n", " 7\n" if "forces" in head else "\n")
        labels = chance.sample(LABELS, chance.randint(0, 3)) + chance.choice([[], ['pbc="T T T"']])
        frames.append(f"{' '.join([head, *labels])}\n{body}")
    quick, _ = extxyz_batch.parse(frames)
    assert len(frames) / 3 < len(quick) < len(frames)

    text = "".join(f"{frame.count(chr(10)) - 1}\n{frame}" for frame in frames)
    for frame, result in zip(frames, read_text("a.extxyz", text), strict=True):
        try:
            expected = extxyz.parse(frame)
        except CGCNNError as error:
            assert str(error) in result.error
            continue
        assert isinstance(result, Crystal), frame
        expected.id = expected.id or "a.extxyz"
        expected.source = "a.extxyz"
        np.testing.assert_equal(astuple(result), astuple(expected), frame)
        assert repr(result.labels) == repr(expected.labels)  # 2 is not 2.0


def test_frames_across_the_batches_of_a_long_file_agree_with_ase():
    frames = [atoms.repeat((1, 1, 1 + index % 7)) for index, atoms in enumerate(labelled(250))]
    frames.insert(100, salt().repeat(10))
    file = io.StringIO()
    ase.io.write(file, frames, format="extxyz")
    for crystal, atoms in zip(read_text("a.extxyz", file.getvalue()), frames, strict=True):
        np.testing.assert_allclose(crystal.positions, atoms.positions, atol=1e-7)
        assert crystal.numbers.tolist() == atoms.numbers.tolist()
        assert crystal.labels == {key: value for key, value in atoms.info.items() if key != "id"}


def test_z_beside_species():
    frame = "2\n" + HEAD.replace(":pos", ":Z:I:1:pos") + "\n{} 55 0 0 0\n{} 17 2 2 2\n"
    for names in [("1", "2"), ("A", "B"), ("Cs", "Cl")]:
        assert crystal_in("a.xyz", frame.format(*names)).numbers.tolist() == [55, 17]
    assert "different elements" in error_in("a.xyz", frame.format("K", "Cl"))


@pytest.mark.parametrize(
    ("constraints", "moments"),
    [
        ([FixAtoms([1])], [1, 0, -1.5, 0]),
        ([FixAtoms([0]), FixCartesian([2], [True, False, True])], np.eye(4, 3)),
        ([FixAtoms([0]), FixScaled([1, 3], [False, False, True])], [2, 0, 2, 0]),
    ],
)
def test_moments_and_constraints_come_back_from_what_we_write(constraints, moments):
    def movement(atoms):
        forces = np.arange(1.0, 13).reshape(4, 3)
        for constraint in atoms.constraints:
            constraint.adjust_forces(atoms, forces)
        return forces

    atoms = salt().repeat((2, 1, 1))
    atoms.set_initial_magnetic_moments(moments)
    atoms.set_constraint(constraints)
    text = frame_text(from_plain(to_plain(from_object(atoms))), {}, {})
    by_ase = ase.io.read(io.StringIO(text), format="extxyz")
    for again in (to_atoms(crystal_in("a.extxyz", text)), to_atoms(from_object(by_ase))):
        np.testing.assert_allclose(again.get_initial_magnetic_moments(), moments)
        np.testing.assert_allclose(movement(again), movement(atoms), atol=1e-12)
    is_held = (movement(by_ase) == 0).all(axis=1)
    assert is_held.tolist() == (movement(atoms) == 0).all(axis=1).tolist()


@pytest.mark.parametrize("text", ["5.2D+00", "007", "T", "1 2", 'a "b" \\ c=d', "_JSON 1", "a\nb"])
def test_written_text_stays_text(text):
    written = frame_text(from_object(salt()), {"note": text}, {})
    assert crystal_in("a.extxyz", written).labels == {"note": text}
    assert ase.io.read(io.StringIO(written), format="extxyz").info["note"] == text
