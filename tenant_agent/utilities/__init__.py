"""What guaranteed bandwidth is worth to a tenant. This never leaves the agent."""

from tenant_agent.utilities.custom import CustomAdapter, CustomUtility
from tenant_agent.utilities.exponential import Exponential
from tenant_agent.utilities.kind import Batch, Kind
from tenant_agent.utilities.simple import AlphaFair, Fixed, Linear, Logarithmic, Step, Steps

BuiltIn = Exponential | Linear | Steps | Logarithmic | AlphaFair | Fixed
Utility = BuiltIn | CustomUtility

__all__ = [
    "AlphaFair", "Batch", "BuiltIn", "CustomAdapter", "CustomUtility", "Exponential", "Fixed", "Kind", "Linear",
    "Logarithmic", "Step", "Steps", "Utility",
]  # fmt: skip
