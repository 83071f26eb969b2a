import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter, UnitCellFilter
from ase.neighborlist import neighbor_list
from ase.optimize import FIRE

from ase_cgcnn import CGCNNError
from ase_cgcnn.relaxing import optimiser
from ase_cgcnn.relaxing.optimiser import relax_atoms, spring_hessian


def distorted_alloy(seed):
    atoms = bulk("Cu", a=3.9, cubic=True)
    atoms.symbols = "AuPdCu2"
    strain = np.random.default_rng(seed).normal(0, 0.03, (3, 3))
    atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
    atoms.rattle(0.1, seed=seed)
    atoms.calc = EMT()
    return atoms


@pytest.mark.parametrize("seed", range(3))
def test_it_reaches_the_minimum_of_fire_in_under_half_the_steps(seed):
    theirs = distorted_alloy(seed)
    fire = FIRE(FrechetCellFilter(theirs), logfile=None)
    fire.run(fmax=0.005)
    ours = relax_atoms(distorted_alloy(seed), fmax=0.005, steps=200)
    assert ours.force < 0.005
    assert ours.energy == pytest.approx(theirs.get_potential_energy(), abs=2e-3)
    assert ours.steps < fire.nsteps / 2


def test_the_hessian_is_that_of_the_springs_in_the_filters_coordinates():
    atoms = distorted_alloy(0)
    first, second, shifts, before = neighbor_list("ijSD", atoms, 5.0)
    hessian = spring_hessian(atoms)
    move = np.random.default_rng(1).normal(0, 1e-5, (len(atoms) + 3, 3))
    cell_filter = UnitCellFilter(atoms, cell_factor=optimiser._CELL_LENGTH)
    cell_filter.set_positions(cell_filter.get_positions() + move)

    change = atoms.positions[second] + shifts @ atoms.cell - atoms.positions[first] - before
    lengths = np.linalg.norm(before, axis=1)
    along = (np.sum(change * before, axis=1) / lengths) ** 2
    across = np.sum(change**2, axis=1) - along
    twice_energy = np.sum(200 / lengths**5 * (along + 0.07 * across)) / 2 + 0.1 * np.sum(move**2)
    assert move.ravel() @ hessian @ move.ravel() == pytest.approx(twice_energy, rel=1e-3, abs=0)


def test_fixed_atoms_keep_their_places_in_the_cell():
    atoms = distorted_alloy(0)
    atoms.set_constraint(FixAtoms([0, 1]))
    before = atoms.get_scaled_positions(wrap=False)
    relax_atoms(atoms, fmax=0.02, steps=100)
    moved = np.abs(atoms.get_scaled_positions(wrap=False) - before).max(axis=1)
    assert moved[:2].max() < 1e-9 < 1e-3 < moved[2:].min()


@pytest.mark.parametrize(("sigma", "fate"), [(1.6, "collapsed"), (5.0, "exploded")])
def test_a_cell_that_runs_away_is_an_error(sigma, fate):
    atoms = Atoms("Ar", cell=[3.0] * 3, pbc=True)
    atoms.calc = LennardJones(sigma=sigma, rc=8)
    with pytest.raises(CGCNNError, match=fate):
        relax_atoms(atoms, fmax=0.001, steps=200)


class Misleading(EMT):
    """Its forces and stress point uphill."""

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["forces"] = -self.results["forces"]
        self.results["stress"] = -self.results["stress"]


def test_a_relaxation_that_climbs_gives_back_its_lowest_cell():
    start = distorted_alloy(0)
    atoms = start.copy()
    atoms.calc = Misleading()
    ended = relax_atoms(atoms, fmax=0.01, steps=2)
    assert ended.energy == pytest.approx(start.get_potential_energy())
    assert ended.force > 0.01
    assert atoms.positions == pytest.approx(start.positions)
    assert atoms.cell.array == pytest.approx(start.cell.array)
