"""The operator reads what a node really sends."""

from dataclasses import replace

import msgspec
import pytest

from tandemcache_node.core.status import MemberStatus, NodeStatus, PartitionStatus, Status
from tandemcache_operator.probe import read_answer
from tandemcache_operator.rollout import Report

HEALTHY = Report(state="serving", epoch=9, members=frozenset(["shop-east-0"]), healthy=True)


def blank(kind, **values):
    empty = {field.name: field.type() for field in msgspec.structs.fields(kind)}
    return kind(**empty | values)


def document(healthy=True, state="serving", member=(), partitions=()):
    status = Status(
        epoch=9,
        healthy=healthy,
        members=[blank(MemberStatus, name="shop-east-0", **dict(member))],
        partitions=blank(PartitionStatus, **dict(partitions)),
        node=blank(NodeStatus, name="shop-east-0", state=state),
    )
    return msgspec.json.encode(status)


@pytest.mark.parametrize(
    ("status", "changes"),
    [
        (document(), {}),
        (document(healthy=False), {"healthy": False}),
        (document(state="confirming"), {"healthy": False, "state": "confirming"}),
        (document(member={"leaving": True}), {"healthy": False}),
        (document(member={"silent": True}), {"healthy": False}),
        (document(partitions={"under_replicated": 1}), {"healthy": False}),
        (document(partitions={"short_of_room": 1, "moving": 1}), {"healthy": False}),
        (
            document(False, partitions={"short_of_room": 1}),
            {"healthy": False, "short_of_room": True},
        ),
    ],
)
def test_a_pod_counts_as_healthy_only_with_all_copies_and_members_at_rest(status, changes):
    assert read_answer("shop-east-0", status, None).report == replace(HEALTHY, **changes)


def test_another_pod_at_a_reused_address_is_not_believed():
    with pytest.raises(ValueError, match="shop-east-0 answers at its address"):
        read_answer("shop-west-0", document(), None)
