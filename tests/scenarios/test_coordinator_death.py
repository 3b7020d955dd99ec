"""The coordinator dies after each step, whose messages have reached none, some or all members."""

import pytest

from tandemcache_node.core.messages import Advance, Lock, Open, Step, Submit
from tests.scenarios.stage import staged

COORDINATOR = "east-0"
OTHERS = ["east-1", "west-0", "west-1"]
REACHED = {"none": [], "some": ["west-0"], "all": OTHERS}
TIMEOUT = 12.0


def advance(step):
    return lambda message: isinstance(message, Advance) and message.step == step


# Step (2) sends nothing, so dying after it is dying after (b).
STEPS = {
    "a": lambda message: isinstance(message, Open),
    "1": lambda message: isinstance(message, Lock),
    "b": advance(Step.VALID),
    "c": advance(Step.PREPARED),
    "d": advance(Step.DECIDED),
    "3": lambda message: isinstance(message, Submit) and message.locked,
    "e": advance(Step.COMPLETED),
    "forget": advance(Step.FORGOTTEN),
}


def kill_after(stage, is_step, reached, victims):
    """Cut each of the coordinator's links just behind the step's message, or just before it."""
    coordinator, cut = stage.nodes[COORDINATOR], set()

    def die():
        for victim in victims:
            victim.kill()
        stage.faults.crash([COORDINATOR])

    def tap(pipe, messages):
        if pipe.sender is not coordinator:
            return
        name = pipe.receiver.name
        position = next((n for n, message in enumerate(messages) if is_step(message)), None)
        if name in cut:
            messages.clear()
        elif position is not None:
            if not cut:
                stage.scheduler.after(0, die)
            cut.add(name)
            del messages[position + (name in reached) :]

    stage.network.taps.insert(0, tap)
    return cut


def survives(step, reached, deciding_step):
    """Whether a survivor has heard of the step from which on the commit needs no client."""
    order = list(STEPS)
    return order.index(step) + (reached != "none") > order.index(deciding_step)


@pytest.mark.parametrize("client", ["client lives", "client dies"])
@pytest.mark.parametrize("form", ["one request", "two phases"])
@pytest.mark.parametrize("reached", REACHED)
@pytest.mark.parametrize("step", STEPS)
def test_a_transaction_stays_atomic_when_its_coordinator_dies_after(step, reached, form, client):
    with staged(east=2, west=2, partitions=8, tick=0.125) as stage:
        keys = [stage.key(head=name) for name in (COORDINATOR, *OTHERS)]
        user, observer = stage.user("east-1"), stage.user("west-1")
        observer.set_many(dict.fromkeys(keys, "old"))
        observer.get_many(keys)
        tx = user.transaction(dict.fromkeys(keys, "new"), reads=keys, timeout=TIMEOUT)

        def commit():
            error = (yield from tx.prepare()) if form == "two phases" else None
            return error or (yield from tx.commit())

        victims = [user.process] if client == "client dies" else []
        cut = kill_after(stage, STEPS[step], REACHED[reached], victims)
        task = user.process.start(commit())
        stage.until(lambda: not stage.nodes[COORDINATOR].alive)
        assert cut == set(OTHERS)

        if not victims:
            assert stage.result(task) is None
        stage.sleep(4.0)
        assert stage.wait(
            lambda: not any(p.node.transactions() for p in stage.live_nodes()), 2 * TIMEOUT
        )
        committed = not victims or survives(step, reached, "a" if form == "one request" else "d")
        assert [observer.read(key) for key in keys] == 4 * ["new" if committed else "old"]
        assert observer.set_many(dict.fromkeys(keys, "unlocked")).succeeded
