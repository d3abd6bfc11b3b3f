"""The stage *price*: one round of quotes and replies.

machine   the round as a state machine, with no I/O and no clock
pacing    whom it asks first, and how many at a time
answers   checks each reply, and gathers the answers for the mathematics
driver    runs it on the real clock, over the gateway
"""
