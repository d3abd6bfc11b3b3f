"""The stage *announce*, and all listening to agents: `gateway` is the controller's one connection to the broker."""
