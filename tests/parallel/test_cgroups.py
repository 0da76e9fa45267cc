"""Quotas of cores, in made-up trees of control groups."""

import pytest

from fpsolve._cgroups import cpu_quotas

JOB = "/system.slice/slurmstepd.scope/job_7"


@pytest.fixture
def quotas(tmp_path):
    def quotas(groups, mounts, files):
        """`mounts` are the group at the top, the folder, the type and the options."""
        root = tmp_path / "control groups"
        place = str(root).replace(" ", r"\040")
        lines = ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        lines += [
            f"30 22 0:26 {top} {place}/{folder} rw,nosuid shared:4 - {kind} cgroup rw,{options}"
            for top, folder, kind, options in mounts
        ]
        (tmp_path / "mountinfo").write_text("\n".join(lines) + "\n")
        (tmp_path / "cgroup").write_text("\n".join(groups) + "\n")
        for name, text in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(f"{text}\n")
        return sorted(cpu_quotas(tmp_path).values())

    return quotas


def version_1(folder, allowed, period=100_000):
    return {f"{folder}/cpu.cfs_quota_us": allowed, f"{folder}/cpu.cfs_period_us": period}


@pytest.mark.parametrize(
    "text, cores",
    [("200000 100000", [2]), ("25000 10000", [3]), ("1000 100000", [1])]
    + [(text, []) for text in ("max 100000", "", "5", "5 0")],
)
def test_a_container_of_version_2(quotas, text, cores):
    assert quotas(["0::/"], [("/", "all", "cgroup2", "nsdelegate")], {"all/cpu.max": text}) == cores


@pytest.mark.parametrize("allowed, cores", [(300_000, [3]), (-1, [])])
def test_a_container_of_version_1_sees_its_own_group_at_the_top(quotas, allowed, cores):
    mounts = [("/docker/f00", "cpu,cpuacct", "cgroup", "cpu,cpuacct")]
    assert quotas(["4:cpu,cpuacct:/docker/f00"], mounts, version_1("cpu,cpuacct", allowed)) == cores


def test_every_group_above_binds_in_version_2_and_none_beside(quotas):
    files = {
        "all/system.slice/cpu.max": "800000 100000",
        f"all{JOB}/cpu.max": "400000 100000",
        f"all{JOB}/step_0/cpu.max": "max 100000",
        f"all{JOB}/step_0/task_0/cpu.max": "600000 100000",
        f"all{JOB}/step_1/cpu.max": "100000 100000",
    }
    assert quotas([f"0::{JOB}/step_0/task_0"], [("/", "all", "cgroup2", "nsdelegate")], files) == [4, 6, 8]


def test_version_1_beside_an_idle_version_2_follows_the_cpu_controller(quotas):
    groups = ["5:cpu:/slurm/job_7/step_0", "3:cpuset:/other", "2:cpuacct:/other", "0::/other"]
    mounts = [("/", name, "cgroup", name) for name in ("cpuset", "cpu")] + [("/", "unified", "cgroup2", "")]
    files = version_1("cpu/slurm/job_7", 200_000) | version_1("cpu/slurm/job_7/step_0", -1)
    files |= version_1("cpu/other", 100_000) | version_1("cpuset/slurm", 100_000)
    assert quotas(groups, mounts, files) == [2]


def test_a_group_that_is_mounted_twice_counts_once_and_its_name_may_be_odd(quotas):
    mounts = [(r"/a\134x2db:c", "all", "cgroup2", "")] * 2
    assert quotas([r"0::/a\x2db:c/d"], mounts, {"all/d/cpu.max": "200000 100000"}) == [2]


@pytest.mark.parametrize("group, top", [("/../elsewhere", "/"), ("/elsewhere", "/docker/f00")])
def test_the_limit_of_a_tree_that_the_process_is_not_in_does_not_bind(quotas, group, top):
    assert quotas([f"0::{group}"], [(top, "all", "cgroup2", "")], {"all/cpu.max": "100000 100000"}) == []


def test_a_system_without_control_groups(tmp_path):
    assert cpu_quotas(tmp_path) == {}
