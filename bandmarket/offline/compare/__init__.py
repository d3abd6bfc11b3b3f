"""`bandmarket compare`: the paper's case study, section VII, on any problem or trace."""
