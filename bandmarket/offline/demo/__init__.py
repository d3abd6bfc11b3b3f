"""`bandmarket demo`: a whole pool on one machine, on a fast clock.

request    turns the options into a `scene`, and starts it
play       runs the real controller through it, with a `fleet` of real agents
display    prints each period
"""
