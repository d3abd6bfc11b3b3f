"""`bandmarket compare`: the paper's case study, section VII, on any problem or trace.

Start at `study`, which runs the `contenders` and scores them against the `optimum`. `results` and `figures` present it.
"""
