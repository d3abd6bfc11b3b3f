import numpy as np
import pytest

from bandmarket.offline.traffic import warm_up_periods
from bandmarket.traces.trace import Trace


@pytest.mark.parametrize(("periods", "warm_up"), [(100, 50), (1009, 504), (1152, 1008), (4032, 1008)])
def test_an_export_of_just_a_week_still_leaves_periods_to_score(periods, warm_up):
    assert warm_up_periods(Trace(("a",), 0, 600, np.ones((periods, 1)))) == warm_up
