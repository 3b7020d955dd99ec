"""The view, the pods' right to change it, and the limit on evicting them."""

from tandemcache_operator.manifests.meta import child, selector
from tandemcache_operator.spec import Cluster, Object

_RBAC = "rbac.authorization.k8s.io"


def view(cluster: Cluster) -> Object:
    """It has no `data`, so the operator leaves whatever the members have stored."""
    return child(cluster, "ConfigMap", cluster.view_config_map)


def access(cluster: Cluster) -> list[Object]:
    name = cluster.node_account
    rule = {
        "apiGroups": [""],
        "resources": ["configmaps"],
        "resourceNames": [cluster.view_config_map],
        "verbs": ["get", "patch"],
    }
    return [
        child(cluster, "ServiceAccount", name),
        child(cluster, "Role", name, rules=[rule]),
        child(
            cluster,
            "RoleBinding",
            name,
            roleRef={"apiGroup": _RBAC, "kind": "Role", "name": name},
            subjects=[{"kind": "ServiceAccount", "name": name, "namespace": cluster.namespace}],
        ),
    ]


def disruption_budget(cluster: Cluster) -> Object:
    """One over all regions, since any two pods may hold both copies of a partition."""
    spec = {"maxUnavailable": 1, "selector": {"matchLabels": selector(cluster)}}
    return child(cluster, "PodDisruptionBudget", cluster.name, spec=spec)
