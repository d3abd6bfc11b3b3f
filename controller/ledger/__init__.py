"""The stage *commit*: the durable record of reservations and demand, and the election that runs through it.

client      the ledger as the event loop uses it: in a thread, and under a time limit
store       `Ledger`, with every read and write of one pool. Start here
rows        the model's records as table rows, and back
schema      the tables, which `migrations` builds
upkeep      pruning and backing up
database    connections, transactions and the ledger's format; `postgresql` is what only that server needs
election    who leads a pool; `fencing` keeps everyone else from writing
settings    the `[ledger]` table of the configuration
"""
