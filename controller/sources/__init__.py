"""The stage *observe*: where measured demand comes from, and how it gets into the ledger.

observer      the stage itself: it chooses the source, and checks the agents' reports
prometheus    keeps the ledger's demand equal to Prometheus's: which periods to ask for, and what to store
range_query   how to ask Prometheus and read its reply, also for `replay` and `check`
limits        refuses or caps samples that cannot be true, from either source
recording     stores demand and scores the reservations, counting each sample once
"""
