"""The mathematics of the market: the cost, the methods and the certificate. No I/O and no clock.

Start at `negotiation`, which runs one round and says what each tenant pays.

    cost          what one link must reserve for given portions, and what that costs
    crossing      whose traffic crosses a link
    network       a pool's links. One link is a network of one
    market        one period's problem: the network, and the bounds on the portions
    orders        how a tenant without an answer takes part
    evidence      what the answers prove about each tenant's utility
    methods       what to ask the tenants, and which portions to propose
    provider      the best portions against given demand curves
    certificate   how far a proposal can be from the best

`sharing` stands apart: it is the public library of the paper's methods for any utilities and cost.
"""
