"""A cut between the regions, made by a real packet filter."""

import ctypes
import os
import subprocess
import time
from urllib.parse import urlsplit

import pytest

from tests.support import calls
from tests.support.inspection import FAILOVER, ROOM, assert_two_copies, view_of
from tests.support.load import Load, assert_readable, fill
from tests.support.remote import RemoteClient
from tests.support.waiting import wait_until

pytestmark = pytest.mark.nftables

CLONE_NEWNET = 0x40000000
HOSTS = {"east": "10.74.1.2", "west": "10.74.2.2"}


def run(*commands, launcher=()):
    for command in commands:
        subprocess.run([*launcher, "sh", "-ec", command], check=True)


@pytest.fixture
def router():
    """Moves this thread, and all that it starts, into a new network namespace."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as original:
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        try:
            run("ip link set lo up", "echo 1 > /proc/sys/net/ipv4/ip_forward")
            yield
        finally:
            assert libc.setns(original.fileno(), CLONE_NEWNET) == 0


@pytest.fixture
def launchers(router, processes):
    """By region, the command that runs another in that region's namespace, behind the router."""
    launchers = {}
    for region, host in HOSTS.items():
        keeper = processes.spawn(
            ["unshare", "--net", "sh", "-c", "echo; exec sleep infinity"], stdout=subprocess.PIPE
        )
        with keeper.stdout:
            assert keeper.stdout.readline()
        launchers[region] = ["nsenter", f"--target={keeper.pid}", "--net"]
        gateway = host.removesuffix("2") + "1"
        run(
            f"ip link add {region} type veth peer name uplink netns {keeper.pid}",
            f"ip address add {gateway}/24 dev {region}",
            f"ip link set {region} up",
        )
        run(
            "ip link set lo up",
            f"ip address add {host}/24 dev uplink",
            "ip link set uplink up",
            f"ip route add default via {gateway}",
            launcher=launchers[region],
        )
    return launchers


def test_in_a_cut_one_side_serves_the_other_refuses_and_after_healing_they_are_one_cluster(
    launchers, make_cluster, processes, connect, figure
):
    cluster = make_cluster(nodes=0, flags=["--allow-unauthenticated"])
    for region in [*HOSTS, *HOSTS]:
        cluster.add(region, host=HOSTS[region], launcher=launchers[region])
    cluster.wait_healthy()
    entries = fill(cluster, "before", 5000)
    holders = {
        region: RemoteClient(processes, cluster.urls(region), launcher=launcher, timeout=1.0)
        for region, launcher in launchers.items()
    }
    clients = {region: connect(cluster.region(region)[0].url) for region in HOSTS}
    clients["east"].cache("cut").set_many({"changed": "old", "untouched": "old"})
    by_host = {HOSTS[region]: launcher for region, launcher in launchers.items()}

    with Load(cluster, launcher=lambda urls: by_host[urlsplit(urls[0]).hostname]) as load:
        for holder in holders.values():
            assert holder.call(calls.hold, "cut", "changed") == "old"
            assert holder.call(calls.hold, "cut", "untouched") == "old"
        run(
            "nft 'add table ip cut; add chain ip cut between"
            " { type filter hook forward priority 0; policy drop; }'"
        )
        began = time.monotonic()
        wait_until(lambda: len(view_of(cluster).members) < 4)
        (winner,) = {member.region for member in view_of(cluster).members}
        (loser,) = HOSTS.keys() - {winner}
        clients[winner].cache("cut").set("changed", "new")
        outage = time.monotonic() - began

        hits = holders[loser].call(calls.hits, "cut")
        for key in ("changed", "untouched"):
            assert holders[loser].call(calls.read, "cut", key) == calls.REFUSED
        assert holders[loser].call(calls.hits, "cut") == hits
        assert holders[winner].call(calls.hold, "cut", "changed") == "new"
        for node in cluster.nodes:
            assert node.fetch("/readyz")[0] == (200 if node.region == winner else 503)
        load.progress(200, rows=[list(HOSTS).index(winner)])
        assert {member.region for member in view_of(cluster).members} == {winner}

        run("nft delete table ip cut")
        healed = time.monotonic()
        cluster.wait_healthy()
        figure("seconds to become one cluster", time.monotonic() - healed)
        load.progress()
        report = load.verify()

    assert_two_copies(cluster)
    assert_readable(cluster, "before", entries)
    assert holders[loser].call(calls.hold, "cut", "changed") == "new"
    figure("outage on the serving side", outage)
    figure("reads", report.reads)
    assert outage < FAILOVER + ROOM
