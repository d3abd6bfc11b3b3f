"""A shaped pool with an uplink above two sites."""

import json

from tests.support.pools import FAST, write_config
from tests.support.shaping import LINK_MBPS

LINKS = {
    "uplink": {"capacity_mbps": LINK_MBPS, "prefixes": ["10.1.0.0/16"]},
    "east": {"capacity_mbps": 16, "prefixes": ["10.1.0.64/26"]},
    "west": {"capacity_mbps": 30, "prefixes": ["10.1.0.128/26", "fd01::/64"]},
}
ROUTES = {"acme": ["uplink", "east"], "bolt": ["uplink", "east"], "cask": ["west", "uplink"]}
ADDRESSES = {"acme": "10.1.0.65", "bolt": "10.1.0.66", "cask": "10.1.0.129"}
RATES = {"acme": 6, "bolt": 3, "cask": 12}


def configure(folder, links=LINKS, routes=ROUTES, **tenant_keys):
    extra = f'{FAST}[pool]\nlink_mbps = {LINK_MBPS}\n[enforce.htb]\ninterface = "uplink"\n'
    for link, keys in links.items():
        extra += "[[link]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in ({"id": link} | keys).items())
    tenants = [
        {"id": tenant, "expected_mbps": RATES[tenant], "prefixes": [ADDRESSES[tenant]], "route": route}
        | tenant_keys.get(tenant, {})
        for tenant, route in routes.items()
    ]
    return write_config(folder, tenants=tenants, extra=extra)


def chain(length):
    links = {f"hop{at}": {"capacity_mbps": LINK_MBPS - at} for at in range(length)}
    return links, {"acme": list(links)}
