"""A real Prometheus that scrapes a local cluster, with the labels that the PodMonitor sets."""

import json
import shutil
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

from tandemcache_cli.processes import Ports
from tests.monitoring.shipped import RULES
from tests.support.waiting import wait_until

NAMESPACE, CLUSTER = "web", "shop"


def program(name):
    return shutil.which(name) or pytest.fail(f"{name} is not installed; it comes with Prometheus")


class Prometheus:
    def __init__(self, cluster, stack):
        """It lives and ends with the cluster's processes."""
        targets = [
            {
                "targets": [f"{node.host}:{node.port}"],
                "labels": {
                    "namespace": NAMESPACE,
                    "cache_cluster": CLUSTER,
                    "region": node.region,
                    "pod": f"{CLUSTER}-{node.name}",
                },
            }
            for node in cluster.nodes
        ]
        config = cluster.directory / "prometheus.yml"
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(RULES)],
            "scrape_configs": [{"job_name": "nodes", "static_configs": targets}],
        }
        config.write_text(json.dumps(settings))
        ports = Ports()
        stack.callback(ports.close)
        self._address = f"127.0.0.1:{ports.reserve()}"
        command = [
            program("prometheus"),
            f"--config.file={config}",
            f"--storage.tsdb.path={cluster.directory / 'prometheus'}",
            f"--web.listen-address={self._address}",
            "--log.level=error",
        ]
        cluster.processes.spawn(command)
        wait_until(
            lambda: len(self.query("up == 1")) == len(targets),
            60,
            what="Prometheus to scrape every node",
            ignoring=OSError,
            interval=0.2,
        )

    def get(self, route, **parameters):
        url = f"http://{self._address}/api/v1/{route}?{urlencode(parameters)}"
        try:
            with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
                return json.load(response)["data"]
        except HTTPError as error:
            with error:
                assert error.code == 503, error.read()  # it is still starting
            raise

    def query(self, expression):
        """Pairs of labels and a value."""
        series = self.get("query", query=expression)["result"]
        return [(one["metric"], float(one["value"][1])) for one in series]
