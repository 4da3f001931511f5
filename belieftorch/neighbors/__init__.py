"""Exact distances and nearest neighbours: batched, in chunks, and across processes.

Results put the queries last, ``(..., C, k, Q)``, so that every later step runs along a long axis.
"""

from belieftorch.neighbors.distances import pairwise_distances
from belieftorch.neighbors.pool import DistanceTable, Pool

__all__ = ["DistanceTable", "Pool", "pairwise_distances"]
