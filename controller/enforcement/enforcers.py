"""The enforcers that a configuration asks for. With none, the controller only advises."""

from controller.config import Config
from controller.enforcement.htb import shaper
from controller.enforcement.runner import Enforcer


def enforcers(config: Config) -> list[Enforcer]:
    link = shaper.shaped_link(config)
    hooks = {"webhook": config.enforce.webhook, "command": config.enforce.command}
    shapers = [shaper.enforcer(link)] if link else []
    return shapers + [Enforcer(name, hook.apply) for name, hook in hooks.items() if hook]
