"""A pool of two towers under an uplink. The northern one is too small for its tenant."""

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
