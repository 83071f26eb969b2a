import numpy as np
import pytest
from ase.build import bulk

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.registry import resolve
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.results.replace import with_formation_energies


def test_only_the_given_energies_change_and_sites_still_add_up():
    salt = from_object(bulk("NaCl", "rocksalt", a=5.69))
    crystals = Crystals.of([salt, Failure("bad", "", "unreadable"), salt])
    before = Predictor(resolve("formation"), "cpu").predict(crystals)
    after = with_formation_energies(before, np.array([-1.5, -1.0, np.nan]), 0.02, "emt")
    given, failed, kept = after.rows()
    assert (given[f"{FORMATION}_low"], given[FORMATION]) == pytest.approx((-1.52, -1.5))
    assert after.sites[FORMATION][:2].sum() == pytest.approx(-3.0)
    assert given["energy_source"] == "emt"
    assert (failed[FORMATION], failed["energy_source"]) == (None, None)
    assert kept == before.rows()[2] | {"energy_source": "predicted"}
