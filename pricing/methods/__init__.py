"""The three ways to run a round. They differ in what they ask and propose, and share one certificate.

method        what all three do, and the choice among them
ladder        the default: about ten prices in each quote
last_curves   what the ladder remembers from one round to the next
paper         the paper's `pricing` and `bidding`
"""
