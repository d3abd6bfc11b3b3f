"""Pieces of one period's demand, from a source or the shaper, and their figures."""

from dataclasses import replace
from functools import reduce

import numpy as np

from bandmarket_shaper.samples import ShaperSample
from controller.model.demand import Demand, ShaperTotals
from tests.support.ledgers import FIRST

TENANTS = ("acme", "bolt", "cask", "dune")


def shaper_sample(tenants, demand, delivered, known, seconds=2.0):
    demand = np.array(demand, float)
    return ShaperSample(tenants, seconds, demand, demand, np.array(delivered, float), np.array(known))


def shaped(*samples):
    totals = ShaperTotals.empty(len(samples[0].tenants))
    for sample in samples:
        totals.add(sample)
    return replace(Demand.unmeasured(FIRST, samples[0].tenants), shaper=totals)


def sampled(tenants, mbps, throttled=None):
    demand = Demand.unmeasured(FIRST, tenants)
    demand.add(np.arange(len(tenants)), np.array(mbps, float), None if throttled is None else np.array(throttled))
    return demand


def together(pieces):
    return reduce(lambda old, new: old.joined(new, replace=False), pieces)


def figures(demand):
    demand = demand.onto(TENANTS)
    source = [demand.mean, demand.peak, demand.samples, demand.throttled_samples, demand.throttled_sum]
    return np.array(source + (demand.shaper or ShaperTotals.empty(len(TENANTS))).columns())
