import math
import pickle
import resource

import numpy as np
import psutil
import pytest

import rdmcore
from rdmcore.base import cgroups, resources


def machine(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return cgroups.memory_limit(root), cgroups.cpu_quota(root)


def test_limits_above_a_nested_group_bind_it(tmp_path):
    files = {
        "proc/self/mountinfo": "35 24 0:30 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw\n",
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "sys/fs/cgroup/slurm/job_7/memory.max": "4000000000\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job_8/memory.max": "1000\n",
        "sys/fs/cgroup/slurm/job_7/cpu.max": "max 100000\n",
        "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "250000 100000\n",
    }
    assert machine(tmp_path, files) == (4e9, 2.5)


def test_version_1_inside_a_container(tmp_path):
    files = {
        "proc/self/mountinfo": "1 0 0:1 /box /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
        "2 0 0:2 /box /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n",
        "proc/self/cgroup": "4:memory:/box/job\n3:cpuset:/\n2:cpu,cpuacct:/box/job\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "8000\n",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "2000\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "300000\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "-1\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
    }
    assert machine(tmp_path, files) == (2000, 3)


def test_a_machine_without_groups_has_no_limit(tmp_path):
    assert machine(tmp_path, {}) == (math.inf, math.inf)


def test_ulimit_leaves_what_the_process_has_not_mapped(monkeypatch):
    cap = psutil.Process().memory_info().vms + 300e6
    limits = {resource.RLIMIT_AS: cap}
    monkeypatch.setattr(
        resource, "getrlimit", lambda k: (limits.get(k, resource.RLIM_INFINITY),) * 2
    )
    resources.require_memory(100e6, "a little", "")
    with pytest.raises(rdmcore.TooLargeError, match=r"500 MB.*may use \d+ MB; ask for less"):
        resources.require_memory(500e6, "much", "ask for less")


def test_a_failed_allocation_gives_advice():
    with pytest.raises(rdmcore.TooLargeError) as caught, resources.allocating("this", "keep less"):
        np.empty(2**58, dtype=np.uint8)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.need.startswith("this ran out of memory")
    assert (error.advice, str(error)) == ("keep less", f"{error.need}; keep less")
