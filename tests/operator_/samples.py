from datetime import UTC, datetime
from pathlib import Path

from tandemcache_operator.spec import Cluster, Installation

ROOT = Path(__file__).parents[2]
NOW = datetime(2030, 1, 1, tzinfo=UTC)


def shop(**spec):
    resource = {
        "metadata": {"namespace": "store", "name": "shop", "uid": "shop-uid", "generation": 3},
        "spec": {"regions": [{"name": "east"}, {"name": "west"}], **spec},
    }
    return Cluster.parse(resource, Installation("tandemcache:own"))
