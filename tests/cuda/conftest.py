import sys

import pytest

from rdmcore.backends import cuda, devices
from tests.cuda.stand_in import Builder


@pytest.fixture(scope="session")
def builder(tmp_path_factory):
    return Builder(tmp_path_factory.mktemp("stand_in"))


@pytest.fixture(scope="session")
def built(builder):
    return builder.build()


@pytest.fixture
def device(built, monkeypatch):
    """The stand-in, as the CUDA module. It must see no broken rule and no leak."""
    monkeypatch.setitem(sys.modules, "rdmcore._cuda", built.module)
    monkeypatch.setattr(devices, "_used", set())
    built.reset()
    devices._device.cache_clear()
    yield built
    assert built.violations == ""
    assert built.held() == 0


@pytest.fixture
def steady_on_device(monkeypatch):
    monkeypatch.setattr(cuda, "_STEADY_UNKNOWNS_WORTH_DEVICE", 0)


def pytest_itemcollected(item):
    """Every case of a real device is reported as run or skipped, even one that is slow on a CPU."""
    if item.get_closest_marker("gpu"):
        item.own_markers = [mark for mark in item.own_markers if mark.name != "slow"]
