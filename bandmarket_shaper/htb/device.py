"""All that shaping puts on one interface: our qdisc, and with `ingress` the detour that leads packets to it."""

from bandmarket_shaper.htb import changes, ingress, kernel
from bandmarket_shaper.htb.tree import Plan, Tree
from bandmarket_shaper.interface import Interface


def read(interface: Interface, *, filters: bool = True) -> Tree | None:
    """None if our qdisc is not there, or its ifb is not."""
    if interface.ingress and not kernel.exists(interface.device):
        return None
    return kernel.read(interface.device, filters=filters)


def needed(interface: Interface, present: Tree | None, plan: Plan) -> list[str]:
    """The commands that lead to the plan. Packets are redirected only once the qdisc is ready for them."""
    commands = list(changes.changes(interface.device, present, plan))
    if not interface.ingress:
        return commands
    detour = ingress.read(interface)
    return [*ingress.preparation(interface, detour), *commands, *ingress.redirection(interface, detour)]


def remove(interface: Interface) -> bool:
    """Whether there was anything to remove."""
    if interface.ingress:
        commands = ingress.removal(interface)
    else:
        commands = [changes.removal(interface.name)] if kernel.read(interface.name, filters=False) else []
    kernel.run(commands)
    return bool(commands)
