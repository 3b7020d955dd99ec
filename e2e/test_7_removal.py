"""Deleting needs no operator."""

from e2e.product import CacheCluster
from e2e.tools import eventually


def test_a_resource_and_a_namespace_are_deleted_with_the_operator_gone(shop, operator, scratch):
    other = CacheCluster(scratch, "other")
    other.create(regions=[{"name": "east", "replicas": 1}, {"name": "west", "replicas": 1}])
    other.wait_for("Ready")
    operator.remove()

    def nothing_is_left():
        assert not shop.children()
        assert not shop.pods()

    shop.delete()
    scratch.delete_namespace()
    assert not scratch.exists("namespace", scratch.namespace)
    eventually(nothing_is_left)
