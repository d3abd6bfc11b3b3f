"""The `[enforce]` tables of the configuration. With none of them, the controller only advises."""

from bandmarket_runtime.config import Section
from controller.enforcement.hooks import CommandHook, Webhook
from controller.enforcement.htb.settings import Htb


class Enforce(Section, frozen=True):
    htb: Htb | None = None
    webhook: Webhook | None = None
    command: CommandHook | None = None
