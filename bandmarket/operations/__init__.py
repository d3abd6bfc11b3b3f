"""The commands that work on a pool's ledger, beside its controller or without it."""
