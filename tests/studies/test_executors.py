import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

from rdmcore.backends import devices
from rdmcore.base.progress import Progress
from rdmcore.studies.executors import compute_points
from rdmcore.studies.points import Point
from rdmcore.studies.state_choice import StateChoice


@dataclass(frozen=True, kw_only=True)
class Call(Point):
    function: Callable
    kind: object
    number: int

    def shared(self):
        return {"first": (self.kind,)}

    def compute(self, context):
        return self.function(self, context)


def calls(function, kinds):
    nothing = {"system": None, "states": StateChoice(), "drive": None, "initial": None}
    return {n: Call(function=function, kind=k, number=n, **nothing) for n, k in enumerate(kinds)}


def test_points_that_agree_follow_each_other_and_errors_are_yielded():
    built = []

    def divide(point, context):
        built.append(point.kind)
        return context.once("first", lambda: point.number) / point.number

    with ThreadPoolExecutor(1) as executor:
        found = dict(filter(None, compute_points(calls(divide, "abab"), executor)))
    assert built == list("aabb")
    assert isinstance(found.pop(0), ZeroDivisionError)
    assert found == {1: 1, 2: 0, 3: 1 / 3}


def test_closing_stops_whatever_reports_progress():
    running, ended = threading.Event(), []

    def wait(point, context):
        if point.kind == "long":
            running.set()
            context.results.stopped.wait(30)
            try:
                Progress(1, shown=False).reach(0)
            except CancelledError:
                ended.append("stopped")
        running.wait(30)

    points = calls(wait, ["short", "long"])
    with ThreadPoolExecutor(2) as executor, closing(compute_points(points, executor)) as runs:
        assert next(filter(None, runs)) == (0, None)
    assert ended == ["stopped"]


def test_each_point_may_take_a_gpu_of_its_own():
    outcomes = compute_points(calls(lambda *_: devices.is_worker(), "ab"))
    assert dict(filter(None, outcomes)) == {0: True, 1: True}
