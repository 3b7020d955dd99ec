"""How much a server's resident memory grows for each of a million entries."""

from collections.abc import Callable, Iterator

import psutil

from bench import data
from bench.results import Row, Table, at_most
from bench.stage import Stage
from bench.timing import Effort, require


def run(effort: Effort) -> Iterator[Table]:
    count = effort.pick(1_000_000, 50_000)

    def measure(
        label: str,
        pid: int,
        set_many: Callable[[dict[str, bytes]], object],
        stored: Callable[[], int],
    ) -> Row:
        process = psutil.Process(pid)
        before = process.memory_info().rss
        data.fill(set_many, count)
        after = process.memory_info().rss
        require(stored() == count, f"{label} has all entries")
        note = f"{before / 2**20:.0f} MiB when empty"
        return Row(label, [(after - before) / count], note=note)

    with Stage() as stage:
        cluster, valkey = stage.one_node(), stage.valkey()
        node, cache, redis = cluster.nodes[0], stage.uncached(cluster), stage.redis(valkey)
        ours = measure("Tandemcache", node.pid, cache.set_many, lambda: node.status().node.entries)
        ours.note += f"; it counts {node.status().node.used_bytes / count:.0f} B against its budget"
        rows = [ours, measure("Valkey", valkey.pid, redis.mset, redis.dbsize)]
        if server := stage.memcached():
            client = stage.pymemcache(server)
            rows.append(
                measure(
                    "memcached", server.pid, client.set_many, lambda: client.stats()[b"curr_items"]
                )
            )
        target = at_most(2, "memory for each entry / Valkey's", ours, rows[1])
        yield Table(f"Memory for each of {count:,} entries", "bytes", rows, [target], plotted=True)
