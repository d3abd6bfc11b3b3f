"""What the controller shows of itself: metrics, probes, the read-only API and the status page.

`server` listens, and `routes` says what is served. Everything is drawn from a `snapshot` or from the ledger.
"""
