import csv

import pytest

from rdmcore.figures.memory_study import memory_study


def test_a_part_writes_its_figure_and_its_numbers(tmp_path):
    paths = memory_study(tmp_path, ["ci"], quick=True)
    assert [path.name for path in paths] == ["ci.png", "ci.pdf", "ci.csv"]
    assert all(path.stat().st_size for path in paths)
    with paths[-1].open() as stream:
        singles, full = list(csv.DictReader(stream))[:2]
    # With one occupied orbital, Q gives away a CIS state, so only the noise is left.
    assert float(singles["memoryless_error"]) == pytest.approx(1e-4 * 15**0.5, rel=1e-2)
    assert singles["time_to_half_au"] == "nan"
    assert float(full["memoryless_error"]) == pytest.approx(0.0682, rel=1e-2)
    with pytest.raises(FileExistsError):
        memory_study(tmp_path, "ci")
    with pytest.raises(ValueError, match="parts must be one of"):
        memory_study(tmp_path, ["bonds"])
