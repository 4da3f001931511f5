"""The check for anyone who has a GPU: its answers against the CPU's, and its speed."""
