"""No container engine runs here. These run the files' own commands and settings, on loopback."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile

import httpx
import pytest
import yaml

from tests.support.documents import order
from tests.support.rig import EXAMPLES, ROOT, rowcast
from tests.support.waiting import accepts, free_port

pytestmark = pytest.mark.processes

DEPLOY = ROOT / "deploy"


def started(rig, couch, arguments, variables, mounts):
    """With the containers' addresses and paths replaced by ours."""
    port = str(free_port())
    local = {
        "http://couchdb:5984/shop": couch.url,
        "postgresql://postgres@postgres:5432/shop": rig.target.url,
        "0.0.0.0": "127.0.0.1",
    }
    env = {name: str((local | mounts).get(value, value)) for name, value in variables.items()}
    rig.start(
        *arguments,
        env=env | {"COUCHDB_PASSWORD": "a", "POSTGRES_PASSWORD": "b", "METRICS_PORT": port},
    )
    rig.await_(lambda: accepts(int(port)))
    return port


def test_the_compose_services(rig, couch):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    couch.save(order(1, 1))
    probes = []
    for service in [services["relay"]] + [services["applier"]] * services["applier"]["deploy"][
        "replicas"
    ]:
        mounts = {
            inside: DEPLOY / outside
            for outside, inside, _ in (v.split(":") for v in service["volumes"])
        }
        port = started(rig, couch, service["command"], service["environment"], mounts)
        words = service["healthcheck"]["test"][2:]
        probes.append([sys.executable, *(word.replace("9090", port) for word in words)])
    # None is ready until the job has both a relay and an applier.
    for probe in probes:
        rig.await_(lambda probe=probe: subprocess.run(probe, capture_output=True).returncode == 0)
    rig.await_drained(couch)
    assert (rig.target.count("order_items"), rig.outbox.count("rowcast.nodes")) == (1, 3)
    assert all(
        port.startswith("127.0.0.1:")
        for service in services.values()
        for port in service.get("ports", [])
    )


def test_the_kubernetes_pod_and_its_probes(rig, couch):
    (container,) = yaml.safe_load((DEPLOY / "kubernetes.yaml").read_text())["spec"]["template"][
        "spec"
    ]["containers"]
    mounted = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    mounts = {
        f"{mounted['config']}/rowcast.json": DEPLOY / "rowcast.json",
        mounted["mappings"]: EXAMPLES,
    }
    variables = {each["name"]: each["value"] for each in container["env"]}
    couch.save(order(1, 1))
    port = started(rig, couch, container["args"], variables, mounts)
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        asked = container[probe]["httpGet"]
        assert ports[asked["port"]] == int(variables["METRICS_PORT"])
        rig.await_(
            lambda asked=asked: httpx.get(f"http://127.0.0.1:{port}{asked['path']}").is_success
        )
    rig.await_drained(couch)
    assert (rig.target.count("order_items"), rig.processes[0].stop()) == (1, 0)


@pytest.mark.slow
def test_a_wheel_from_the_images_context_runs_the_demo_elsewhere(tmp_path):
    dockerfile, project = (
        (ROOT / "Dockerfile").read_text(),
        tomllib.loads((ROOT / "pyproject.toml").read_text())["project"],
    )
    assert set(re.search(r"/src\[(.*)\]", dockerfile)[1].split(",")) <= set(
        project["optional-dependencies"]
    )
    assert json.loads(re.search("ENTRYPOINT (.*)", dockerfile)[1]) == list(project["scripts"])

    context = tmp_path / "context"
    context.mkdir()
    for name in re.findall("(?m)^!(.*)", (ROOT / ".dockerignore").read_text()):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, context / name)
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel"],
        cwd=context,
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(*(context / "dist").iterdir()).extractall(tmp_path / "installed")
    env = {"PYTHONPATH": str(tmp_path / "installed")}
    where = [
        sys.executable,
        "-c",
        "from outbox.common.shipped import shipped; print(shipped('sql/migrations'))",
    ]
    assert "installed" in rowcast(cwd=tmp_path, env=env, command=where).stdout
    assert "Oak stool" in rowcast("demo", cwd=tmp_path, env=env).stdout
    assert (tmp_path / "installed" / "rowcast" / "console" / "static" / "index.html").exists()
