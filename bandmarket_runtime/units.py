"""Bandwidth is in Mbit/s, except where counters and metrics have it in bytes."""

BYTES_PER_MBIT = 125_000
