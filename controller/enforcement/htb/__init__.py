"""Enforcement by Linux HTB: `plan` what should be, read what is from the `kernel`, and run the `changes` between.

The `shaper` does so for each reservation, and for each reading of the `counters` while the link is full. The `enforcer`
calls it from the event loop, and the `guard` restores the committed rates when the controller no longer does.
"""
