"""Keeping the promise while the link is full. docs/congestion.md explains the method.

Every few seconds the `regulator` takes a reading of the shaper's counters. It updates its `estimates` of demand,
decides which tenants get `probes`, and divides the reservation by `sharing`. Nothing here has I/O or a clock, so the
HTB shaper and the fluid model of `replay --congested` run the same code. `nested` extends the regulator to a tree of
links, which a `nesting` describes.
"""
