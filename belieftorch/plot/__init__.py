"""Pictures of evidence. Each function draws on `ax`, or on a new figure, and returns the axes."""

from belieftorch.plot.evidence import plot_evidence, plot_intervals
from belieftorch.plot.memberships import plot_memberships
from belieftorch.plot.neighbors import plot_neighbors
from belieftorch.plot.reliability import plot_reliability
from belieftorch.plot.sources import plot_sources

__all__ = [
    "plot_evidence",
    "plot_intervals",
    "plot_memberships",
    "plot_neighbors",
    "plot_reliability",
    "plot_sources",
]
