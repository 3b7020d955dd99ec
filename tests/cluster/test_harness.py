"""The tools of these tests must be able to fail, and must clean up."""

import multiprocessing

import pytest

from tandemcache_cli.local import ClusterError, LocalCluster
from tests.support.load import KEYS, Load


@pytest.mark.parametrize(
    ("harm", "complaint"),
    [
        (lambda cache: cache.delete("added-0-3"), "entries are lost"),
        (lambda cache: cache.incr(KEYS[0]), "applied twice"),
    ],
    ids=["lost", "applied twice"],
)
def test_the_load_notices_a_write_that_was(cluster, connect, harm, complaint):
    with Load(cluster, writers=[cluster.url], readers=[]) as load:
        harm(connect(cluster.url).cache(load.cache))
        with pytest.raises(AssertionError, match=complaint):
            load.verify()


def test_a_node_that_cannot_start_is_reported_at_once_in_its_own_words():
    cluster = LocalCluster(["east"], 1, max_memory=5)
    with pytest.raises(ClusterError, match=r"east-0 exited .* --max-memory"), cluster:
        pass
    assert not cluster.directory.exists()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_neither_ends_a_cluster_nor_keeps_it_alive():
    fork = multiprocessing.get_context("fork")
    closed = fork.Event()

    def close_and_stay():
        cluster.close()
        closed.set()
        fork.Event().wait(60)

    with LocalCluster(["east"], 1) as cluster:
        child = fork.Process(target=close_and_stay, daemon=True)
        child.start()
        assert closed.wait(20)
        cluster.wait_healthy()
    assert child.is_alive()
    assert not cluster.directory.exists()
    child.kill()
    child.join()
