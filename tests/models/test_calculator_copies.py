"""Copies of the calculator, and its copy of the atoms."""

import copy

from ase.constraints import FixAtoms
from crystals import salt

from ase_cgcnn import CGCNNCalculator


def test_a_shallow_copy_has_its_own_parameters_and_results():
    calculator = CGCNNCalculator("formation", hull="builtin")
    energy = calculator.get_potential_energy(salt())
    twin = copy.copy(calculator)
    assert twin.results["decomposition"] == calculator.results["decomposition"]
    twin.results["energy"] = 0
    twin.set(model="energy", hull="none")
    assert calculator.todict() == {"model": "formation", "device": "auto", "hull": ["builtin"]}
    assert calculator.results["energy"] == energy


def test_the_calculators_atoms_are_a_copy_that_shares_nothing():
    atoms = salt()
    atoms.set_constraint(FixAtoms([0]))
    atoms.calc = calculator = CGCNNCalculator("formation")
    atoms.get_potential_energy()
    atoms.cell[0, 0] = 1
    atoms.pbc[2] = False
    atoms.positions += 1
    atoms.info["note"] = "later"
    atoms.constraints[0].index[0] = 1
    assert calculator.check_state(atoms) == ["positions", "cell", "pbc"]
    assert calculator.atoms == salt()
    assert (calculator.atoms.info, calculator.atoms.calc) == ({}, None)
    assert calculator.atoms.constraints[0].index.tolist() == [0]
