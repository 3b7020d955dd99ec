"""A watcher hears of every change, or of a gap, and its sequence numbers count up by one."""

from itertools import pairwise

from tandemcache_node.core.messages import Effect
from tests.simulator.scheduler import Violation


def check_watches(world):
    for watch in world.history.watches:
        for (_, _, before), (time, key, sequence) in pairwise(watch.events):
            if key is not None and sequence != before + 1:
                raise Violation(
                    "unreported gap",
                    f"{watch.client} got event {sequence} of {watch.cache} after {before}, "
                    f"at {time:.4f}",
                )
        if watch.caught_up and not watch.ended:
            _check_complete(world, watch)


def _check_complete(world, watch):
    last = {key: time for time, key, _ in watch.events}
    for commit in world.witness.commits:
        update, call = commit.update, commit.call
        if update.cache != watch.cache or update.effect == Effect.NONE or call is None:
            continue
        if commit.time > watch.until:  # a write that was given up may commit after the client left
            continue
        if watch.start < call.start > max(last.get(update.key, 0), last.get(None, 0)):
            raise Violation("missed event", f"{watch.client} never heard of {commit}", commit.key)
