"""Choosing on held-out rows: folds, temperatures and the weights of sources."""
