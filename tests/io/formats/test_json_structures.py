import json
from copy import deepcopy

import pytest
from ase.constraints import FixAtoms
from ase.io.jsonio import encode
from format_samples import DOCUMENTS, RUTILE, assert_same_crystal

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.json_structures import is_structure, parse


@pytest.mark.parametrize("name", DOCUMENTS)
def test_each_form_gives_rutile(name):
    assert is_structure(DOCUMENTS[name])
    assert not is_structure({"structure": DOCUMENTS[name]})
    assert_same_crystal(parse(DOCUMENTS[name]), RUTILE)


def test_moments_constraints_and_labels():
    crystal = parse(DOCUMENTS["pymatgen"])
    assert (crystal.magmoms.tolist(), crystal.labels) == ([0.5] * 6, {"gap": 2.0})
    atoms = RUTILE.copy()
    atoms.set_constraint(FixAtoms([4]))
    assert parse(json.loads(encode(atoms))).constraints.fixed.all(axis=1).argmax() == 4


def test_optimade_vacancies_and_atoms_without_sites():
    document = deepcopy(DOCUMENTS["OPTIMADE"])
    anion = document["species"][1]
    anion |= {"chemical_symbols": ["O", "vacancy"], "concentration": [0.75, 0.25]}
    assert parse(document).composition() == {22: 2, 8: 3}
    document["structure_features"] = ["site_attachments"]
    anion["attached"] = ["H"]
    assert parse(document).warnings == ["hydrogen is declared but has no sites"]
    anion["attached"] = ["F"]
    with pytest.raises(CGCNNError, match="no positions for F"):
        parse(document)
    document["structure_features"] = ["assemblies"]
    with pytest.raises(CGCNNError, match="assemblies"):
        parse(document)


def test_optimade_with_fractional_positions_or_json_text():
    document = {**DOCUMENTS["OPTIMADE"], "site_coordinate_span": "unit_cell"}
    document["species"] = json.dumps(document["species"])
    document["fractional_site_positions"] = RUTILE.get_scaled_positions().tolist()
    assert_same_crystal(parse({**document, "cartesian_site_positions": None}), RUTILE)
    del document["cartesian_site_positions"]
    assert_same_crystal(parse(document), RUTILE)
    with pytest.raises(CGCNNError, match="site_coordinate_span is asymmetric_unit"):
        parse({**document, "site_coordinate_span": "asymmetric_unit"})
