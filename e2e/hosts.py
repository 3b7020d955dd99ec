"""Faults on kind's nodes, which are Docker containers."""

from contextlib import contextmanager

from e2e.tools import eventually, run

_MANIFEST = "/etc/kubernetes/manifests/kube-apiserver.yaml"
_ASIDE = "/etc/kubernetes/kube-apiserver.yaml.aside"


def kill(pods):
    """SIGKILL the pods' containers, all within moments of each other."""
    by_host = {}
    for pod in pods:
        container = pod["status"]["containerStatuses"][0]["containerID"].partition("://")[2]
        host = pod["spec"]["nodeName"]
        inspect = [
            "crictl",
            "inspect",
            "-o",
            "go-template",
            "--template",
            "{{.info.pid}}",
            container,
        ]
        by_host.setdefault(host, []).append(int(run("docker", "exec", host, *inspect)))
    for host, pids in by_host.items():
        run("docker", "exec", host, "sh", "-c", f"kill -KILL {' '.join(map(str, pids))}")


@contextmanager
def frozen(host):
    run("docker", "pause", host)
    try:
        yield
    finally:
        run("docker", "unpause", host)


@contextmanager
def api_server_away(host, kube):
    def stopped():
        assert not run("docker", "exec", host, "crictl", "ps", "-q", "--name", "kube-apiserver")

    run("docker", "exec", host, "mv", _MANIFEST, _ASIDE)
    try:
        eventually(stopped)
        yield
    finally:
        run("docker", "exec", host, "mv", _ASIDE, _MANIFEST)
        eventually(lambda: kube("get", "--raw", "/readyz"))
        # The controllers lose their leases with the API server, and start again.
        kube.within("kube-system")(
            "wait", "pod", "-l", "tier=control-plane", "--for=condition=Ready", "--timeout=300s"
        )
