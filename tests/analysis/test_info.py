from crystals import labelled
from pictures import is_drawn

from ase_cgcnn import info


def test_a_store_is_described_and_drawn(toy_store, tmp_path, figures):
    facts, frames = info(toy_store, plot=tmp_path / "a.png"), labelled()
    assert (facts["crystals"], facts["atoms"], facts["labels"]["bulk_modulus"]["crystals"]) == (
        160,
        320,
        80,
    )
    assert (
        facts["elements"]["O"]
        == facts["labels"]["family"]["commonest"]["oxide"]
        == sum("O" in a.symbols for a in frames)
    )
    assert is_drawn(figures["a.png"])
