"""The CSV beside a statement: a row for each period, from which every figure on the page can be worked out."""

import msgspec
import numpy as np

from bandmarket.reporting.statements.local_time import LocalTime
from bandmarket_shaper.samples import Known
from controller.billing.itemised import TenantItems

_KNOWN = np.array([known.name.lower() for known in Known], dtype=object)


def as_csv(tenant: TenantItems, time: LocalTime) -> bytes:
    """Amounts keep every digit, so that their sums round as the bill's do."""
    periods, items = tenant.periods, tenant.items
    starts = periods["start"]
    instants = starts.astype("datetime64[ms]")
    columns = {
        "period_start": np.datetime_as_string(instants, "ms" if (starts % 1000).any() else "s", "UTC"),
        "day": np.array([day.isoformat() for day in time.dates], dtype=object)[time.days(starts)],
        "list_price_per_mbps_month": periods["list_price"].round(9),
        "scarcity_price_per_mbps_month": periods["scarcity_price"].round(9),
        "portion": items["portion"].round(6),
        "rate_mbps": items["rate"].round(4),
        "demand_known": _KNOWN[items["known"]],
        "demand_mbps": items["demand"].round(4),
        "promised_mbps": (items["portion"] * items["demand"]).round(4),
        "delivered_mbps": items["delivered"].round(4),
        "short": items["short"],
        **{name: items[name] for name in ("charge", "scarcity_rent", "credit", "cost_alone")},
    }
    # The csv module is several times slower at writing floats, and a large pool has tens of millions. No cell holds
    # a user's text, so JSON rows become CSV rows by dropping their brackets and quotes.
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    encoded = msgspec.json.Encoder().encode_lines([tuple(columns), *rows])
    return encoded.translate(None, b'[]"').replace(b"null", b"")
