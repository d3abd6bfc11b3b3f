"""Linux HTB: `plan` what should be, read what is from the `kernel`, and run the `changes` between.

All three speak in the terms of `tree`. The `filters`, arranged by `lookup`, send each packet to its class. `device`
adds the detour for `ingress`. The `guard` restores the committed rates when the shaper no longer does.
"""
