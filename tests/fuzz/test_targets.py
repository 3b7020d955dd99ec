"""The fuzz targets without the fuzzer, so that they keep working and can fail."""

from random import Random

import pytest

from tandemcache_node.core.node import Node
from tests.fuzz.targets import TARGETS, seeds


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_and_random_changes_of_them_harm_no_node(name):
    draw = Random(1)
    for seed in seeds():
        TARGETS[name](seed)
        for _ in range(8):
            changed = bytearray(seed + draw.choice(seeds()))
            changed[draw.randrange(len(changed))] = draw.randrange(256)
            TARGETS[name](bytes(changed))


def test_an_exception_in_the_core_is_a_finding(monkeypatch):
    monkeypatch.setattr(Node, "on_requests", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        TARGETS["session"](b"")


def test_a_node_that_stops_answering_is_a_finding(monkeypatch):
    monkeypatch.setattr(Node, "on_requests", lambda *arguments: None)
    with pytest.raises(AssertionError, match="no longer serves"):
        TARGETS["session"](b"")
