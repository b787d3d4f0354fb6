"""A result keeps the accuracy warnings of its run."""

import warnings

import pytest

import rdmcore
from rdmcore.base.errors import collected_warnings, recorded_warnings, warn

DIMER = rdmcore.models.hubbard(2, u=2.0).solve()
TOO_FAST = rdmcore.SinePulse(0.1, 15.0, cycles=40)


@pytest.mark.parametrize(
    ("run", "options", "count"), [(rdmcore.tdci, {}, 1), (rdmcore.propagate, {"delay": 0}, 2)]
)
def test_a_result_keeps_shows_and_stores_its_warnings(run, options, count, tmp_path):
    with pytest.warns(rdmcore.AccuracyWarning) as raised:
        result = run(DIMER, TOO_FAST, dt=0.1, steps=50, **options)
    texts = tuple(str(each.message) for each in raised)
    assert len(texts) == count
    assert result.warnings == texts
    assert tuple(result.summary().values())[-count:] == texts
    result.save(tmp_path / "run.h5")
    assert rdmcore.load(tmp_path / "run.h5").warnings == texts


def test_a_sound_run_has_none(tmp_path):
    rdmcore.tdci(DIMER, rdmcore.Kick(0.1), dt=0.1, steps=5).save(tmp_path / "run.h5")
    assert rdmcore.load(tmp_path / "run.h5").warnings == ()


def test_collections_nest_and_leave_out_what_is_held_back_or_not_about_accuracy():
    with warnings.catch_warnings(action="ignore"), collected_warnings() as outer:
        warn("first")
        with collected_warnings() as inner:
            warn("second")
            warn("second")
            warn("news", UserWarning)
            with recorded_warnings():
                warn("held back")
    assert outer == ["first", "second"]
    assert inner == ["second"]


@pytest.mark.parametrize("run", [rdmcore.tdci, rdmcore.propagate])
def test_an_every_beyond_64_bits_is_refused(run):
    with pytest.raises(ValueError, match="every must be at most"):
        run(DIMER, rdmcore.Kick(0.1), dt=0.1, steps=50, every=10**30)
    assert len(run(DIMER, rdmcore.Kick(0.1), dt=0.1, steps=50, every=10**18).times) == 1
