"""A pool of two towers under an uplink. The northern one is too small for its tenant."""

from dataclasses import replace

TOWERS = {
    "extra": """
[[link]]
id = "uplink"
[[link]]
id = "north"
capacity_mbps = 50
[[link]]
id = "south"
capacity_mbps = 5000
""",
    "tenants": [
        {"id": "acme", "expected_mbps": 100, "route": ["uplink", "north"]},
        {"id": "bolt", "expected_mbps": 100, "route": ["uplink", "south"]},
    ],
}


def towers_with(reservation, **changes):
    """`changes` has new values for fields of the links that it names."""
    return replace(
        reservation, network=tuple(replace(link, **changes.get(link.id, {})) for link in reservation.network)
    )
