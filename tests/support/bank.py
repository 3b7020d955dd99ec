"""Transfers between accounts, each with a receipt that shows afterwards whether it committed."""

import itertools
import random
import time

import tandemcache
from tests.support.load import CALLS, Board

ACCOUNTS = [f"account-{n}" for n in range(8)]
OPENING = 1000


def transfer_until_stopped(client, path, row):
    """Return each transfer as (receipt, source, target, amount, committed), None if unknown."""
    board, draw, transfers = Board(path, row), random.Random(row), []
    for number in itertools.count():
        if board.stopped:
            break
        receipt, amount = f"{row}-{number}", draw.randint(1, 50)
        source, target = draw.sample(ACCOUNTS, 2)
        try:
            with client.transaction(timeout=20) as tx:
                accounts = tx.cache("accounts")
                accounts.set(source, accounts.get(source) - amount)
                accounts.set(target, accounts.get(target) + amount)
                tx.cache("receipts").set(receipt, amount)
                if number % 2:
                    tx.prepare()
            committed = True
            board.own[CALLS] += 1
        except (tandemcache.Conflict, tandemcache.Unavailable):
            committed = False
        except tandemcache.OutcomeUnknown:
            committed = None
        transfers.append((receipt, source, target, amount, committed))
        time.sleep(draw.uniform(0.01, 0.05))
    return transfers


def audit_until_stopped(client, path, row):
    """Return the total that each transactional read of all accounts gave."""
    board, totals = Board(path, row), []
    while not board.stopped:
        try:
            balances = client.transact(lambda tx: tx.cache("accounts").get_many(ACCOUNTS))
        except (tandemcache.Unavailable, tandemcache.OutcomeUnknown):
            continue
        totals.append(sum(balances.values()))
        board.own[CALLS] += 1
        time.sleep(0.02)
    return totals


def fight(client, cache, keys, rounds):
    """Increment the keys, in this order, once a round. Return how many attempts that took."""
    attempts = 0

    def increment(tx):
        nonlocal attempts
        attempts += 1
        for key in keys:
            tx.cache(cache).set(key, tx.cache(cache).get(key, 0) + 1)

    for _ in range(rounds):
        client.transact(increment)
    return attempts
