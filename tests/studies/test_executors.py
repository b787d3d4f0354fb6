import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing

from rdmcore.backends import devices
from rdmcore.base.progress import Progress
from rdmcore.studies.executors import map_points


def test_points_that_agree_follow_each_other_and_errors_are_yielded():
    built = []

    def point(arguments, worker):
        built.append(arguments["kind"])
        return worker.once("first", ["kind"], lambda: arguments["n"]) / arguments["n"]

    points = [{"kind": kind, "n": n} for n, kind in enumerate("abab")]
    with ThreadPoolExecutor(1) as executor:
        found = dict(map_points(point, points, executor, together=["kind"]))
    assert built == list("aabb")
    assert isinstance(found.pop(0), ZeroDivisionError)
    assert found == {1: 1, 2: 0, 3: 1 / 3}


def test_closing_stops_whatever_reports_progress():
    running, ended = threading.Event(), []

    def point(arguments, worker):
        if arguments["long"]:
            running.set()
            worker.cache.stopped.wait(30)
            try:
                Progress(1, shown=False).reach(0)
            except CancelledError:
                ended.append("stopped")
        running.wait(30)

    points = [{"long": False}, {"long": True}]
    with ThreadPoolExecutor(2) as executor, closing(map_points(point, points, executor)) as runs:
        assert next(runs) == (0, None)
    assert ended == ["stopped"]


def test_each_point_may_take_a_gpu_of_its_own():
    assert dict(map_points(lambda *_: devices.is_worker(), [{}, {}])) == {0: True, 1: True}
