"""A tenant's own utility, as the agent's files name it."""


class Falling:
    def __init__(self, floor):
        self.floor = floor

    def marginal_value(self, portion, mean_mbps, sd_mbps):
        return self.floor + 2 * (1 - portion)
