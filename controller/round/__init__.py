"""The stage *price*: `machine` is one round as a state machine, and `driver` runs it on the real clock."""
