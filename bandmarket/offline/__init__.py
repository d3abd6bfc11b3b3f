"""The commands that need no running pool: `solve`, `compare`, `replay` and `demo`. They share:

traffic, topology    demand to play, from a trace or made up, and the links to play it over
population           made-up utilities, since a trace does not say what its demand was worth
problem              one period with every utility known
memory_transport     the real round, with a queue in place of the broker
long_runs            the check of an output file, and the progress bar
"""
