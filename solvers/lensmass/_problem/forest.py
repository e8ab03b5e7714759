"""Disjoint sets, as a forest in which each node holds the number of its parent."""

from typing import Any

from .._runtime.compiled import inlined


@inlined
def root_of(parents: Any, node: int) -> int:
    """Return the node that names this one's set, and halve the way to it for the next search."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
