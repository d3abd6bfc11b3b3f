"""What `bandmarket check` says of a pool's links and routes."""

from controller.config import Config

_MOST_LISTED = 8


def describe(config: Config) -> str:
    """For a pool with links. It lists those that the most tenants cross."""
    tenants = config.tenants_on_links()
    limited = sum(link.capacity_mbps is not None for link in config.links)
    longest = max(len(tenant.route) for tenant in config.tenants)
    lines = [f"network   links: {len(config.links):,}; with a capacity: {limited:,}; most links in a route: {longest}"]
    for link in sorted(config.links, key=lambda link: -tenants[link.id])[:_MOST_LISTED]:
        capacity = f"{link.capacity_mbps:,.12g} Mbit/s" if link.capacity_mbps else "unlimited"
        lines.append(f"{link.id}: {capacity}; tenants: {tenants[link.id]:,}")
    if len(config.links) > _MOST_LISTED:
        lines.append(f"and {len(config.links) - _MOST_LISTED:,} more")
    return "\n          ".join(lines)
