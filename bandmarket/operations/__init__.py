"""The commands that work on a pool's configuration and ledger, beside its controller or without it.

Each module is the work of one command: `checking`, `status`, `history`, `bills`, `importing` and `shaping`.
"""
