import errno
import os

import pytest

from ase_cgcnn import CGCNNError
from ase_cgcnn.runtime.outputs import check_output


def test_a_folder_is_tried_once_and_left_as_it_was(tmp_path, monkeypatch):
    check_output(tmp_path / "rows.csv")
    assert not list(tmp_path.iterdir())

    tried = []

    def refuse(path, *_):
        tried.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "open", refuse)
    with pytest.raises(CGCNNError, match=r"cannot be written \(Access is denied\)"):
        check_output(tmp_path / "rows.csv")
    monkeypatch.undo()
    assert len(tried) == 1
