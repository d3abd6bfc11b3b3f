"""Which class a packet goes to."""

from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.htb.tree import Filters, Selector, Tree
from bandmarket_shaper.interface import Interface


def planned_filters(
    interface: Interface, commitment: Commitment, tenant_classes: list[int], best_effort_classes: list[int]
) -> Filters:
    filters: Filters = {}
    for tenant, minor in zip(commitment.tenants, tenant_classes, strict=True):
        for prefix in interface.prefixes[tenant]:
            filters[Selector.of(prefix, interface.match), minor] = prefix
    links = commitment.links
    for outlet, minor in zip(links.outlets[1:].tolist(), best_effort_classes[1:], strict=True):
        for prefix in links.nodes[outlet].prefixes:
            filters[Selector.of(prefix, interface.match, link_depth=len(links.paths[outlet]) - 1), minor] = prefix
    return filters


def classes_led_to(interface: Interface, present: Tree) -> dict[str, list[int]]:
    """For each tenant, the classes to which the kernel's filters lead its prefixes."""
    leads_to = {found.selector: found.target for found in present.filters}
    return {
        tenant: [minor for prefix in prefixes if (minor := leads_to.get(Selector.of(prefix, interface.match)))]
        for tenant, prefixes in interface.prefixes.items()
    }
