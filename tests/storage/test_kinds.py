import numpy as np
import pytest

import rdmcore
from rdmcore.storage import hdf5, kinds


def test_a_new_kind_loads_once_it_has_registered(tmp_path, monkeypatch):
    monkeypatch.setattr(kinds, "_READERS", dict(kinds._READERS))
    path, values = tmp_path / "new.h5", np.array([1 + 2j, 3j])
    hdf5.save(path, "new_kind", {"values": values})
    with pytest.raises(rdmcore.FileFormatError, match="knows no file of the kind 'new_kind'"):
        rdmcore.load(path)
    kinds.register_tree("new_kind", lambda tree: tree["values"])
    assert np.array_equal(rdmcore.load(path), values)
