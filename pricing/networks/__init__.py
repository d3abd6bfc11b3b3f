"""The provider's problem on several links. Start at `allocation`."""
