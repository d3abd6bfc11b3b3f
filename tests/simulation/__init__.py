"""The real controller, agents and ledger, on virtual time and under seeded faults.

    loop         virtual time, and threads that are only delays
    network      an in-memory broker, and the links to it
    metric_store a stand-in for Prometheus, the source of demand in half of the pools
    processes    the controller and the agents, which can be killed at any step of their I/O
    pool         the made-up tenants
    faults       what can go wrong, and what each fault excuses
    invariants   what must hold of every reservation
    accounts     what must hold of stored demand and of bills
    referee      watches all I/O, and holds the pool to its promises
    world        one seed's run

`SCHEDULES=5000 pytest tests/simulation` is the full run. `SEED=17 SCHEDULES=1` repeats one schedule exactly.
"""
