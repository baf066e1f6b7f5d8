"""deploy/ and the workflows, by their own validators. Run by `make test-deploy`."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import yaml
from clients import ask
from helpers import forecaster

from harness.servers import vipfast_server
from vipfast.backends.random_model import random_model

TOOLS, ROOT = Path(os.environ["VIPFAST_DEPLOY_TOOLS"]), Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
HOURS = 7
# For each alert: a series, and the values that are sound and those that are not.
TRIALS = {
    "Down": ('up{job="vipfast"}', "1+0", "0+0"),
    "Failing": ('vipfast_requests_total{route="infer", status="503"}', "9+0", "0+1"),
    "FeedsRefused": ('vipfast_requests_total{route="forecast", status="400"}', "9+0", "0+1"),
    "FeedStale": ("vipfast_feed_age_seconds", "300+0", "0+60"),
    "SensorUnwell": ('vipfast_sensor_unwell{sensor="a", fault="stuck"}', "_", "1+0"),
    "ModelRefused": ("vipfast_model_file_refused", "0+0", "1+0"),
    "ModelOld": ("vipfast_model_loaded_timestamp_seconds", "0+0", "-4000000+0"),
}


def run(*command):
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def test_the_dockerfiles():
    run(TOOLS / "python/bin/hadolint", DEPLOY / "cpu.Dockerfile", DEPLOY / "gpu.Dockerfile")


def test_the_workflows_and_the_wheels_that_they_build():
    run(TOOLS / "conda/bin/actionlint", *ROOT.glob(".github/workflows/*.yml"))
    command = TOOLS / "python/bin/cibuildwheel", "--print-build-identifiers", "--platform=linux"
    assert "cp311-manylinux_x86_64" in run(*command).split()


def test_the_systemd_units(tmp_path):
    for unit in DEPLOY.glob("systemd/*"):
        here = unit.read_text().replace("/opt/vipfast/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name).write_text(here)
    assert run("systemd-analyze", "verify", *tmp_path.iterdir()) == ""


def test_kserves_client_knows_every_field_of_the_manifest():
    script = """
import json, sys, types, kserve, kubernetes
kserve.models.__getattr__ = lambda name: getattr(kubernetes.client, name)
client = kserve.ApiClient()
service = client.deserialize(types.SimpleNamespace(data=sys.argv[1]), "V1beta1InferenceService")
print(json.dumps(client.sanitize_for_serialization(service)))"""
    manifest = yaml.safe_load((DEPLOY / "kserve.yaml").read_text())
    known = run(TOOLS / "python/bin/python", "-c", script, json.dumps(manifest))
    assert json.loads(known.splitlines()[0]) == manifest


def test_each_alert_fires_and_only_when_it_should(tmp_path):
    (group,) = yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"]
    assert {rule["alert"] for rule in group["rules"]} == {f"Vipfast{name}" for name in TRIALS}
    tests = [
        {
            "interval": "1m",
            "input_series": [{"series": series, "values": f"{values}x{60 * HOURS}"}],
            "promql_expr_test": [
                {
                    "expr": f'count(ALERTS{{alertname="Vipfast{name}", alertstate="firing"}})',
                    "eval_time": f"{HOURS}h",
                    "exp_samples": [{"labels": "{}", "value": 1}] * fires,
                }
            ],
        }
        for name, (series, *both) in TRIALS.items()
        for fires, values in enumerate(both)
    ]
    trials = {"rule_files": [str(DEPLOY / "alerts.yml")], "tests": tests}
    (tmp_path / "trials.json").write_text(json.dumps(trials))
    run(TOOLS / "debian/usr/bin/promtool", "test", "rules", tmp_path / "trials.json")


def test_the_alerts_name_metrics_that_the_server_has(tmp_path):
    (model := forecaster(random_model("compact", 9))).save(tmp_path / "m.vip")
    with vipfast_server(tmp_path / "m.vip") as server:
        ask(
            server, "/forecast", {"time": ["2024-01-01 08:00"]} | {x: [None] for x in model.sensors}
        )
        served = set(re.findall(r"(?m)^vipfast_\w+", ask(server, "/metrics").body.decode()))
    assert set(re.findall(r"vipfast_\w+", (DEPLOY / "alerts.yml").read_text())) <= served
