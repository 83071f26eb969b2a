"""A crystal's graph does not depend on what else is in its chunk."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from crystals import EXAMPLES, awkward, rutile, salt

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.graph.construct import build_graphs, graph_of
from ase_cgcnn.graph.encode import encode_crystals
from ase_cgcnn.graph.graphs import FIELDS, Graphs
from ase_cgcnn.graph.settings import GraphSettings

CLOSE = Atoms("NaH2", [[2, 2, 2], [0, 0, 0.1], [0, 0, 3.8]], cell=[4, 4, 4], pbc=True)
THIN = Atoms("H", cell=[[4, 0, 0], [4, 0.3, 0], [0, 0, 4]], pbc=True)
SPARSE = Atoms("CuO", [[0, 0, 0], [9, 11, 2]], cell=[30, 25, 40], pbc=True)
UNREAD = Failure("unread", "a.cif", "a.cif: is empty")


def chunk(*items):
    return Crystals.of([item if item is UNREAD else from_object(item) for item in items])


def assert_same(graphs, expected):
    for name in FIELDS:
        assert getattr(graphs, name).dtype == getattr(expected, name).dtype, name
        np.testing.assert_allclose(
            getattr(graphs, name), getattr(expected, name), 1e-6, err_msg=name
        )


@pytest.mark.parametrize("kind", ["smooth", "nearest", "voronoi", "original"])
@pytest.mark.parametrize("sites_a_pass", [9, 1000])
def test_a_chunk_has_the_graphs_of_its_crystals_and_the_errors_of_the_rest(
    kind, sites_a_pass, monkeypatch
):
    monkeypatch.setattr("ase_cgcnn.graph.construct._SITES_A_PASS", sites_a_pass)
    settings = GraphSettings(kind)
    crystals = chunk(
        *(UNREAD, THIN, salt(), salt(), CLOSE, rutile().repeat((2, 1, 1))),
        *(UNREAD, SPARSE, awkward(3), CLOSE),
    )
    built = build_graphs(crystals, settings)
    assert sorted(built.errors) == [1, 4, 9]
    assert "its periodic image are 0.30 Å apart" in built.errors[1]
    assert "atoms 2 and 3 are 0.30 Å apart" in built.errors[4]
    usable = crystals.take(np.array([2, 3, 5, 7, 8]))
    assert_same(built.graphs, Graphs.join([graph_of(crystal, settings) for crystal in usable]))
    np.testing.assert_array_equal(built.graphs.numbers[built.graph_atom], usable.numbers)
    np.testing.assert_array_equal(np.bincount(built.graph_atom), built.graphs.multiplicity)


def test_disordered_ordered_and_failed_rows_keep_their_places():
    alloy = ase.io.read(EXAMPLES / "CuAu-alloy.cif")
    crystals = chunk(CLOSE, rutile(), alloy, UNREAD, salt(), alloy)
    encoded = encode_crystals(crystals, GraphSettings())
    assert encoded.rows.tolist() == [1, 2, 4, 5]
    assert sorted(encoded.crystals.errors) == [0, 3]
    assert sorted(encoded.crystals.warnings) == [2, 5]
    alone = [encode_crystals(crystals.take(row[None]), GraphSettings()) for row in encoded.rows]
    assert_same(encoded.graphs, Graphs.join([one.graphs for one in alone]))
    assert_same(encoded.joint_graphs(), Graphs.join([one.joint_graphs() for one in alone]))

    encoded = encoded.refusing({1: "unwanted"})
    numbers = encoded.site_means(encoded.graphs.numbers[:, None].astype(float))[:, 0]
    assert np.isnan(numbers[: 3 + 6]).all()
    assert numbers[crystals.sites_of(4)].tolist() == [11, 17]
    mean_number = sum(n * part for n, part in crystals.occupancies[5][0].items())
    assert numbers[crystals.sites_of(5)].mean() == pytest.approx(mean_number, abs=0.5)


@pytest.mark.parametrize("items", [(), (UNREAD,), (CLOSE, UNREAD)])
def test_a_chunk_may_have_no_graph_at_all(items):
    encoded = encode_crystals(chunk(*items), GraphSettings("original"))
    assert (len(encoded.graphs), len(encoded.crystals.errors)) == (0, len(items))


def test_padding_as_the_authors_do_warns_the_crystal_that_needs_it():
    encoded = encode_crystals(chunk(UNREAD, salt(), SPARSE, salt()), GraphSettings("original"))
    assert list(encoded.crystals.warnings) == [2]
    assert "depends on atom order" in encoded.crystals.warnings[2][0]


def test_the_search_takes_its_limits_from_its_arrays(monkeypatch):
    """Rock salt has 18 neighbours within the cutoff, and silicon 16."""
    crystals = chunk(bulk("Si"), salt())
    build_graphs(crystals.take(np.zeros(100, dtype=int)), GraphSettings())  # so it is compiled
    monkeypatch.setattr("ase_cgcnn.graph.neighbours.MAX_EDGES_PER_ATOM", 17)
    built = build_graphs(crystals, GraphSettings())
    assert list(built.errors) == [1]
    assert "17 for one atom" in built.errors[1]
    assert built.graphs.weight.sum() == 16


def test_a_long_chain_with_one_defect_keeps_atoms_at_unlike_distances_apart():
    """Refinement would need more rounds than it is given, and must not stop half done."""
    chain = Atoms("Cu", cell=[9, 9, 2.5], pbc=True).repeat((1, 1, 700))
    chain.symbols[0] = "Au"
    built = build_graphs(chunk(salt(), chain, salt().repeat(2)), GraphSettings())
    assert built.graphs.atom_count.tolist() == [2, 700, 2]


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_position_that_is_no_number_never_reaches_the_search(bad):
    crystals = chunk(salt().repeat(5))
    crystals.positions[3, 1] = bad
    with pytest.raises(ValueError, match="finite"):
        build_graphs(crystals, GraphSettings())
