"""Pods, hosts and the control plane fail under load."""

import pytest

from e2e import hosts
from e2e.applications import LABEL
from e2e.tools import CommandFailed, eventually, throughout

# A dead member holds up writes for about 5 s. This leaves room for a busy machine.
FAILOVER = 25


def succeeded(shop, members, names):
    def check():
        now = shop.members()
        assert all(now.get(name, members[name]) != members[name] for name in names)

    eventually(check)
    shop.wait_until_whole()


def test_a_deleted_pod_hands_over_and_comes_back(shop, applications):
    members = shop.members()
    shop.kube("delete", "pod", "shop-west-0")
    succeeded(shop, members, ["shop-west-0"])
    applications.verify("pod deleted")


@pytest.mark.usefixtures("control_plane")
def test_a_killed_pod_loses_nothing(shop, applications):
    members = shop.members()
    hosts.kill([shop.pods()["shop-east-0"]])
    succeeded(shop, members, ["shop-east-0"])
    applications.verify("pod killed", errors=True, outage=FAILOVER)


def test_a_drained_worker_gives_up_its_pods_unnoticed(shop, applications):
    host = shop.pods()["shop-east-1"]["spec"]["nodeName"]
    try:
        with shop.one_pod_at_a_time():
            shop.kube(
                "drain", host, "--ignore-daemonsets", f"--pod-selector=!{LABEL}", "--timeout=300s"
            )
            shop.wait_until_whole()
        assert host not in {pod["spec"]["nodeName"] for pod in shop.pods().values()}
    finally:
        shop.kube("uncordon", host)
    applications.verify("worker drained")


@pytest.mark.usefixtures("control_plane")
def test_a_frozen_region_is_dropped_and_joins_again_when_thawed(shop, applications):
    members = shop.members()
    write = "import tandemcache\ntandemcache.connect().cache('frozen').set('key', 'meanwhile')"

    def only_east():
        assert sorted(shop.members()) == ["shop-east-0", "shop-east-1"]

    with hosts.frozen(shop.pods()["shop-west-0"]["spec"]["nodeName"]):
        eventually(only_east)
        applications.python("east", write)
        shop.wait_for("Degraded")
    succeeded(shop, members, ["shop-west-0", "shop-west-1"])
    read = "import tandemcache\nprint(tandemcache.connect().cache('frozen').get('key'))"
    assert applications.python("west", read) == "meanwhile"
    reports = applications.verify("west frozen and thawed", errors=True)
    assert reports["east"]["longest_gap"] < FAILOVER


@pytest.mark.usefixtures("control_plane")
def test_when_all_pods_are_killed_the_cluster_comes_back_empty_by_itself(
    shop, applications, operator
):
    cache = "import tandemcache\ncache = tandemcache.connect().cache('doomed')\n"
    applications.python("east", cache + "cache.set_many({str(n): n for n in range(1000)})")
    members = shop.members()

    def all_new():
        assert not set(shop.members().values()) & set(members.values())
        assert shop.members().keys() == members.keys()

    with operator.stopped():
        hosts.kill(shop.pods().values())
        eventually(all_new)
    shop.wait_until_whole()
    assert (
        applications.python("west", cache + "print(cache.get_many(map(str, range(1000))))") == "{}"
    )
    applications.verify("all pods killed", errors=True, loss=True)


def test_the_cache_serves_on_while_the_api_server_is_away(
    shop, applications, operator, control_plane
):
    def restarts():
        return [pod["status"]["containerStatuses"][0]["containerID"] for pod in operator.pods()]

    def still_away():
        with pytest.raises(CommandFailed, match=r"refused|EOF|reset"):
            shop.kube("get", "--raw", "/readyz")

    before = shop.processes(), shop.members(), restarts()
    with hosts.api_server_away(control_plane, shop.kube):
        throughout(still_away, 30, interval=5)
    shop.wait_until_whole()
    assert (shop.processes(), shop.members(), restarts()) == before
    applications.verify("API server away", outage=10)
