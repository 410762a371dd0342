"""Runs the commands in the Compose file and the manifests, as processes on this machine."""

import json
import re
import secrets
import shlex
import socket
import sys

import pytest
import yaml

RAY = ("--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0")
BRIEF = ("--set=rounds=20", "--set=compare=false", "--no-report", "--json")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Site:
    """Stands in for the containers: their host names, ports and paths become local ones."""

    def __init__(self, shell, deploy):
        self.shell, self.port = shell, free_port()
        self.ray = (sys.executable, deploy / "loopback_ray.py")
        shell.environment["RAY_OBJECT_STORE_ALLOW_SLOW_STORAGE"] = "1"

    def local(self, text, node="head"):
        swaps = {
            "/tmp/ray": self.shell.folder / node,
            "/results": self.shell.folder / "results",
            "head:6379": f"127.0.0.1:{self.port}",
            "6379": self.port,
        }
        return re.sub("|".join(swaps), lambda match: str(swaps[match[0]]), text)

    def start(self, node, command):
        program, *words = shlex.split(self.local(command, node))
        assert program == "ray"
        return self.shell.spawn(*self.ray, *words, *RAY)

    def run(self, command):
        self.shell.check(*shlex.split(self.local(command)), *BRIEF)

    def assert_results_came_from(self, workers):
        [summary] = self.shell.folder.glob("results/*/summary.json")
        trials = json.loads(summary.read_text())["trials"]
        assert {(trial["status"], trial["rounds"]) for trial in trials} == {("finished", 20)}
        assert len({worker["node"] for worker in trials[0]["processes"]["workers"]}) == workers


@pytest.fixture
def site(shell, deploy):
    return Site(shell, deploy)


def command_in_comment(text):
    [command] = re.findall(r"^#.* (byzantine-sim run .*)$", text, re.MULTILINE)
    return command


@pytest.mark.slow
def test_the_compose_commands_run(site, shell, deploy):
    text = (deploy / "compose.yaml").read_text()
    services = yaml.safe_load(text)["services"]
    head, worker = services["head"], services["worker"]
    assert head["environment"] == worker["environment"]
    shell.environment |= {key: site.local(value) for key, value in head["environment"].items()}
    shell.environment["RAY_AUTH_TOKEN"] = secrets.token_hex()

    def up(service, *nodes):
        started = {node: site.start(node, service["command"]) for node in nodes}
        for node, process in started.items():
            check = [site.local(word, node) for word in service["healthcheck"]["test"][1:]]
            shell.wait_until(lambda check=check: shell.call(*check).returncode == 0, process)

    up(head, "head")
    up(worker, *(f"worker{i}" for i in range(worker["deploy"]["replicas"])))
    site.run(command_in_comment(text))
    site.assert_results_came_from(worker["deploy"]["replicas"])


def start_as_kuberay_does(site, spec, *head_options):
    """The operator makes ``ray start`` from a group's parameters and its container's limits."""
    site.shell.environment |= {
        "RAY_ADDRESS": f"127.0.0.1:{site.port}",
        "RAY_AUTH_MODE": spec["authOptions"]["mode"],
        "RAY_AUTH_TOKEN": secrets.token_hex(),
    }

    def up(group, nodes, *role):
        limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
        memory = int(limits["memory"].removesuffix("Gi")) * 2**30
        parameters = {"num-cpus": limits["cpu"], "memory": memory, **group["rayStartParams"]}
        options = [*role, *(f"--{key}={value}" for key, value in parameters.items())]
        command = f"ray start --block --temp-dir=/tmp/ray {shlex.join(options)}"
        command += f" --object-store-memory={2**28}"  # no container's limit holds it down here
        for node, process in [(node, site.start(node, command)) for node in nodes]:
            joined = site.shell.folder / node / "ray_current_cluster"
            site.shell.wait_until(joined.exists, process)

    [workers] = spec["workerGroupSpecs"]
    up(spec["headGroupSpec"], ["head"], "--head", "--port=6379", *head_options)
    up(workers, [f"worker{i}" for i in range(workers["replicas"])], "--address=head:6379")
    return workers["replicas"]


def test_the_three_files_agree_so_that_one_run_covers_them(deploy):
    text = (deploy / "kuberay" / "raycluster.yaml").read_text()
    job = yaml.safe_load((deploy / "kuberay" / "rayjob.yaml").read_text())["spec"]
    standing = yaml.safe_load(text)["spec"]
    for spec in standing, job["rayClusterSpec"]:  # only the standing one autoscales
        for key in "enableInTreeAutoscaling", "autoscalerOptions":
            spec.pop(key, None)
        del spec["headGroupSpec"]["template"]["spec"]["automountServiceAccountToken"]
        spec["workerGroupSpecs"][0] |= {"replicas": None, "minReplicas": None}
    assert job["rayClusterSpec"] == standing
    assert job["entrypoint"] == command_in_comment(text).replace(" --set engine.actors=4", "")
    assert job["entrypoint"] == command_in_comment((deploy / "compose.yaml").read_text())


@pytest.mark.slow
def test_the_kuberay_commands_run(site, deploy):
    job = yaml.safe_load((deploy / "kuberay" / "rayjob.yaml").read_text())["spec"]
    workers = start_as_kuberay_does(site, job["rayClusterSpec"], "--include-dashboard=false")
    site.run(job["entrypoint"])
    site.assert_results_came_from(workers)


@pytest.mark.slow
def test_the_entrypoint_runs_when_submitted_as_a_job(site, shell, deploy):
    pytest.importorskip("aiohttp_cors", reason="job submission needs ray[default]")
    job = yaml.safe_load((deploy / "kuberay" / "rayjob.yaml").read_text())["spec"]
    port = free_port()
    options = (f"--dashboard-port={port}", f"--ray-client-server-port={free_port()}")
    workers = start_as_kuberay_does(site, job["rayClusterSpec"], *options)
    entrypoint = shlex.split(site.local(job["entrypoint"]))
    dashboard = f"http://127.0.0.1:{port}"
    submit = ("job", "submit", "--address", dashboard, "--", *entrypoint, *BRIEF)
    shell.check(*site.ray, *submit, RAY_ADDRESS=dashboard)
    site.assert_results_came_from(workers)
