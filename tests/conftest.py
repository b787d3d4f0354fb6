import collections
import os

from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:  # Spinning BLAS threads slow the other workers tenfold.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_terminal_summary(terminalreporter):
    """Say why tests were skipped, in one line for each reason."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = (report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    for reason, count in collections.Counter(reasons).most_common():
        terminalreporter.write_line(f"{count} skipped: {reason}")


def pytest_ignore_collect(collection_path, config):
    """GPU machines often lack PySCF, which the other test files import."""
    if config.option.markexpr == "gpu" and collection_path.name.startswith("test_"):
        return collection_path.parent.name != "cuda"
    return None
