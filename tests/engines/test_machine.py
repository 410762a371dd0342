"""What a private cluster would be started with. Ray itself is never started here."""

import ntpath
import os
import subprocess
import sys
from pathlib import Path

import pytest
import ray

from byzantine_sim.engines.cluster import cluster


@pytest.fixture
def started(monkeypatch, tmp_path):
    """Gives ray.init's options and environment, and what the run's processes get back."""
    seen = {}

    def init(address, **options):
        guard = ntpath.expanduser("~/ray_bootstrap_config.yaml")  # as Ray finds it on Windows
        seen.update(options, environment=dict(os.environ), guarded_on_windows=Path(guard).is_file())

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.setattr(ray, "init", init)
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "shutdown", lambda: None)

    def start(platform, store_bytes=2**28):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", platform)
            with cluster(None, store_bytes) as returned:
                return {**seen, "returned": returned}

    return start


@pytest.mark.parametrize(("platform", "store"), [("darwin", 2**31), ("linux", 2**33)])
def test_the_object_store_keeps_within_the_limit_of_macos(started, platform, store):
    assert started(platform, 2**33)["object_store_memory"] == store


def test_on_windows_ray_finds_the_file_that_keeps_it_from_asking_for_metadata(started, tmp_path):
    seen = started("win32")
    assert seen["guarded_on_windows"]
    assert seen["returned"]["USERPROFILE"] == os.environ["USERPROFILE"] == str(tmp_path)


def test_ray_gets_no_private_option_and_the_users_own_tuning_stands(started, monkeypatch):
    monkeypatch.setenv("RAY_event_stats", "1")
    seen = started("linux")
    assert [name for name in seen if name.startswith("_")] == []
    assert seen["environment"]["RAY_event_stats"] == "1"


@pytest.mark.parametrize(("already", "warned"), [("1", True), ("0", False)])
def test_a_ray_without_a_private_switch_starts_with_a_warning(
    started, monkeypatch, caplog, already, warned
):
    monkeypatch.delattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER")
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", already)
    assert started("linux")["environment"]["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    assert ("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 before" in caplog.text) == warned


COUNT = "from byzantine_sim.engines.process import thread_count; print(thread_count())"


@pytest.mark.skipif(len(getattr(os, "sched_getaffinity", lambda _: ())(0)) < 2, reason="two cores")
@pytest.mark.parametrize(
    ("files", "limited"),
    [
        ({"cpu.max": "50000 100000"}, True),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, True),
        (
            {"cpu.max": "max 100000", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "9"},
            False,
        ),
    ],
)
def test_cores_are_counted_by_the_containers_quota(tmp_path, files, limited):
    """In a mount namespace of the test's own, where these files stand in for the kernel's."""
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    inside = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = 'mount --bind "$0" /sys/fs/cgroup'
    if subprocess.run([*inside, mount, tmp_path], capture_output=True).returncode:
        pytest.skip("no mount namespace can be made here")
    command = [*inside, f'{mount} && "$1" -c "$2"', tmp_path, sys.executable, COUNT]
    assert int(subprocess.check_output(command)) == (1 if limited else len(os.sched_getaffinity(0)))
