"""The limits that Linux control groups put on this process, as containers and Slurm set them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def _mounts(root: Path, controller: str) -> Iterator[tuple[bool, PurePosixPath, Path]]:
    """Yield `(is version 2, top group, mount point)` for each hierarchy with this controller."""
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind, *_, options = filesystem.split()
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            top, folder = (word.replace("\\040", " ") for word in mount.split()[3:5])
            yield kind == "cgroup2", PurePosixPath(top), root / folder.lstrip("/")


def _folders(root: Path, controller: str) -> list[Path]:
    """Return the folders of this process's group and of its ancestors, whose limits apply too."""
    folders = []
    with suppress(OSError, ValueError):
        lines = (root / "proc/self/cgroup").read_text().split("\n")
        groups = [line.split(":", 2) for line in lines if line.count(":") >= 2]
        for is_version_2, top, mounted in _mounts(root, controller):
            folders.append(mounted)
            for _, controllers, name in groups:
                ours = controllers == "" if is_version_2 else controller in controllers.split(",")
                if ours and PurePosixPath(name).is_relative_to(top):
                    inner = PurePosixPath(name).relative_to(top)
                    folders += [mounted / part for part in (inner, *inner.parents)]
    return folders or [root / "sys/fs/cgroup", root / "sys/fs/cgroup" / controller]


def memory_limit(root: Path = Path("/")) -> float:
    """Return the lowest limit on memory in bytes, or infinity."""
    limit = math.inf
    for folder in _folders(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # No limit is written as "max".
                limit = min(limit, int((folder / name).read_text()))
    return limit


def cpu_quota(root: Path = Path("/")) -> float:
    """Return the lowest quota of processor time in cores, or infinity."""
    cores = math.inf
    for folder in _folders(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:  # No quota is "max" or −1.
                    cores = min(cores, quota / period)
    return cores
