"""The stage *enforce*: put committed reservations into effect by Linux HTB, a webhook or a command. See `enforcers`."""
