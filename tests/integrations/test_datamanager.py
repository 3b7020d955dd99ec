"""The data manager under the `transaction` package, without a database."""

import pytest
import transaction
from transaction.interfaces import IRetryDataManager, ISavepointDataManager

import tandemcache
from tandemcache import datamanager


@pytest.fixture
def client(cluster, connect):
    return connect(cluster.url)


@pytest.fixture
def manager():
    return transaction.TransactionManager(explicit=True)


def test_it_has_every_member_of_the_packages_interfaces(client, manager):
    joined = datamanager.DataManager(client.transaction(), manager)
    names = {*ISavepointDataManager.names(all=True), *IRetryDataManager.names(all=True)}
    assert names and names <= set(dir(joined))


def test_joining_twice_gives_one_transaction_that_the_manager_commits(client, manager, cache_name):
    with manager:
        datamanager.join(client, manager).cache(cache_name).set("k", 1)
        assert datamanager.join(client, manager).cache(cache_name).get("k") == 1
        assert client.cache(cache_name).get("k") is None
    assert client.cache(cache_name).get("k") == 1


def test_a_savepoint_undoes_later_writes_even_from_before_the_client_joined(
    client, manager, cache_name
):
    with manager:
        before = manager.savepoint()
        datamanager.join(client, manager).cache(cache_name).set("first", 1)
        before.rollback()
        cache = datamanager.join(client, manager).cache(cache_name)
        cache.set("kept", 1)
        savepoint = manager.savepoint()
        cache.set_many({"kept": 2, "undone": 2})
        savepoint.rollback()
    assert client.cache(cache_name).get_many(["first", "kept", "undone"]) == {"kept": 1}


def test_the_manager_runs_a_transaction_again_after_a_conflict(client, manager, cache_name):
    seen = []

    @manager.run
    def _():
        cache = datamanager.join(client, manager).cache(cache_name)
        seen.append(cache.get("n", 0))
        cache.set("n", seen[-1] + 1)
        if len(seen) == 1:
            client.cache(cache_name).set("n", 10)

    assert (seen, client.cache(cache_name).get("n")) == ([0, 10], 11)


def test_a_later_vote_against_rolls_back_what_was_prepared(client, manager, cache_name):
    rival = datamanager.DataManager(client.transaction(f"{cache_name}-2"), manager)
    rival.tx.cache(cache_name).set("other", rival.tx.cache(cache_name).get("other"))
    client.cache(cache_name).set("other", 1)
    with pytest.raises(tandemcache.Conflict), manager as current:
        datamanager.join(client, manager, xid=f"{cache_name}-1").cache(cache_name).set("k", 1)
        current.join(rival)
    assert f"{cache_name}-1" not in client.recover()
    assert client.cache(cache_name).add("k", 2)


def test_an_interrupted_finish_stays_prepared_for_recovery(client, manager, cache_name):
    def interrupted():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), manager:
        tx = datamanager.join(client, manager)
        tx.cache(cache_name).set("k", 1)
        tx.commit = interrupted
    manager.abort()
    client.commit(tx.xid)
    assert client.cache(cache_name).get("k") == 1
