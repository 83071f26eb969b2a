from ase_cgcnn.io import files


def test_a_folder_sorted_in_several_runs_comes_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_NAMES_AT_ONCE", 3)
    names = [f"{at * 7 % 20}.cif" for at in range(20)] + ["é ß.cif", "two\nlines.cif", "1/a.cif"]
    (tmp_path / "1").mkdir()
    for name in names:
        (tmp_path / name).touch()
    found = [file.source for file in files.find_files([str(tmp_path)])]
    assert found == [f"{tmp_path}/{name}" for name in sorted(names)]
