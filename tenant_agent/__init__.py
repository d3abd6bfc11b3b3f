"""A tenant's side of bandmarket. docs/agent.md shows how to use these names; the modules are internal.

To read the code, start at core.py, whose header says where each message goes. There are two ways in to it:

    an application      agent.py, the public `Agent`
    bandmarket-agent    cli.py, which reads config.py and calls daemon.py, check.py, statements.py or bookings.py
"""

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.messages import Booking
from tenant_agent.agent import Agent
from tenant_agent.bookings import BookingError
from tenant_agent.grants import Lease
from tenant_agent.spending import Spending
from tenant_agent.utilities import AlphaFair, CustomUtility, Exponential, Fixed, Linear, Logarithmic, Step, Steps

__all__ = [
    "Agent", "AlphaFair", "Booking", "BookingError", "Broker", "CustomUtility", "Exponential", "Fixed", "Lease",
    "Linear", "Logarithmic", "Spending", "Step", "Steps",
]  # fmt: skip
