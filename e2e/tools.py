"""The commands that a user would type, and waiting for their effects."""

import json
import os
import subprocess
import time
from dataclasses import dataclass, replace
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parent.parent


class CommandFailed(Exception):
    pass


def run(*command, stdin=None, timeout=900, env=None):
    done = subprocess.run(
        list(map(str, command)),
        input=stdin,
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=ROOT,
        env=os.environ | (env or {}),
    )
    if done.returncode:
        raise CommandFailed(f"{' '.join(map(str, command))}\n{done.stdout[-3000:]}{done.stderr}")
    return done.stdout


def eventually(check, timeout=180, interval=1.0):
    """Call `check` until it neither fails an assertion nor runs a failing command."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            return check()
        except (AssertionError, CommandFailed):
            if time.monotonic() > deadline:
                raise
        time.sleep(interval)


def throughout(check, seconds, interval=1.0):
    """Call `check` again and again for as long as a fault or a quiet spell should last."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        check()
        time.sleep(interval)
    check()


@dataclass(frozen=True)
class Kube:
    kubeconfig: Path
    namespace: str = "default"

    def within(self, namespace):
        return replace(self, namespace=namespace)

    def command(self, *arguments):
        return ["kubectl", f"--kubeconfig={self.kubeconfig}", "-n", self.namespace, *arguments]

    def __call__(self, *arguments, stdin=None):
        return run(*self.command(*arguments), stdin=stdin)

    def helm(self, *arguments, program="helm"):
        return run(
            program, "-n", self.namespace, *arguments, env={"KUBECONFIG": str(self.kubeconfig)}
        )

    def get(self, kind, name):
        return json.loads(self("get", kind, name, "-o", "json"))

    def find(self, kinds, *options):
        return json.loads(self("get", kinds, *options, "-o", "json"))["items"]

    def exists(self, kind, name):
        return bool(self("get", kind, name, "--ignore-not-found", "-o", "name"))

    def apply(self, manifest, *options):
        return self("apply", *options, "-f", "-", stdin=json.dumps(manifest))

    def patch(self, kind, name, patch):
        self("patch", kind, name, "--type=merge", "-p", json.dumps(patch))

    def fetch(self, pod, port, path):
        """GET from a pod, through the API server."""
        return self(
            "get", "--raw", f"/api/v1/namespaces/{self.namespace}/pods/{pod}:{port}/proxy{path}"
        )

    def create_namespace(self):
        """One that admits only pods of the restricted Pod Security level."""
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        metadata = {"name": self.namespace, "labels": labels}
        self.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        eventually(lambda: self.get("serviceaccount", "default"))

    def delete_namespace(self):
        self("delete", "namespace", self.namespace, "--ignore-not-found", "--timeout=300s")


def total(metrics, name, **labels):
    """The sum of a metric's samples that have these labels."""
    return sum(
        sample.value
        for family in text_string_to_metric_families(metrics)
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    )
