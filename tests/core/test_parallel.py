"""A container's CPU quota, in the files that the Linux kernel documents for control groups."""

import os

import pytest

from app.core import parallel

V1 = "4:cpuset:/docker/a\n3:cpu,cpuacct:/docker/a\n"


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "max 100000\n"}, None),
        ("0::/pod/a:b\n", {"pod/cpu.max": "300000 100000", "pod/a:b/cpu.max": "800000 100000"}, 3),
        ("0::/pod/a\n", {"pod/other/cpu.max": "100000 100000"}, None),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": "200000\n", "cpu,cpuacct/cpu.cfs_period_us": "50000\n"}, 4),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n", "cpu,cpuacct/cpu.cfs_period_us": "100000\n"}, None),
        (None, {}, None),
    ],
)
def test_the_quota_is_the_tightest_of_the_own_group_and_its_parents(tmp_path, groups, files, cores):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert parallel.cpu_quota(tmp_path) == cores


@pytest.mark.parametrize(
    ("quota", "given", "threads", "blas"),
    [(3, {}, 3, "3"), (100, {}, 64, "64"), (None, {}, 64, None), (3, {"OMP_NUM_THREADS": "1"}, 3, None)],
)
def test_threads_keep_within_the_quota_unless_the_operator_chose(monkeypatch, quota, given, threads, blas):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", dict(given))
    monkeypatch.setattr(parallel, "cpu_quota", lambda: quota)
    parallel.keep_libraries_within_quota()
    assert (parallel.available_threads(), os.environ.get("OPENBLAS_NUM_THREADS")) == (threads, blas)
