import random

import pytest

from tests.readers.fuzz import FCIDUMP, JOB, attempt, mutated, readers


def test_mutated_files_give_a_result_or_a_clear_error(tmp_path):
    chance = random.Random(0)
    for name, (reader, sample) in readers(tmp_path).items():
        (tmp_path / name).write_bytes(sample)
        assert reader(tmp_path / name) is not None
        for _ in range(600):
            attempt(reader, tmp_path / name, mutated(sample, chance))


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.toml", JOB.replace(b"50", b"9" * 5000), "not valid TOML"),
        ("a.toml", JOB.replace(b"strength = 0.1", b"strength = " + b"9" * 400), "must be finite"),
        ("a.fcidump", FCIDUMP.replace(b"-1.25", b"-1e308"), "line 8: an integral must be below"),
    ],
    ids=["long integer", "integer beyond a float", "overflowing integral"],
)
def test_what_the_fuzzer_found(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=message):
        readers(tmp_path)[name][0](tmp_path / name)
