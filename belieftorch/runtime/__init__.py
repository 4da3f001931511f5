"""Devices, precision, chunks, module state and optional imports: what every layer builds on."""
