"""Keeping the promises on a Linux router: a `commitment` goes in, and `samples` come out. Internal.

It knows no ledger, no price and no broker.

    shaper       owns one interface, and is the place to start reading
    links        the tree of links behind that interface. One link is a tree of one node
    regulator    what to do about a full link, from `estimates` of demand and a fair `sharing`
    htb          the kernel's side

The regulator has no I/O and no clock, so the fluid model of `replay --congested` runs the same code.
"""
