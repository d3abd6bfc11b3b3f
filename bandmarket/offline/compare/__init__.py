"""`bandmarket compare`: the paper's case study, section VII, on any problem or trace.

periods       poses the problems, from a file or from traffic
study         runs the `contenders` on them, and scores each against the optimum
results       presents that as tables, JSON and the paper's figures
"""
