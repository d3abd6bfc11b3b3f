"""The mathematics of the market: the cost, the methods and the certificate. No I/O and no clock.

Start at `negotiation`, which runs one round on a `market`. Answers go into `evidence`, one of the `methods` proposes
portions (most by way of `provider`), and `certificate` bounds how far they are from the best. `sharing` stands apart:
it is the public library of the paper's methods for any utilities and cost.
"""
