"""Prepare a Mosquitto, and give customers what they need to join it.

    broker          `bandmarket broker` fills a folder with the configuration, the ACL, TLS and the controller's login
    customers       `bandmarket enroll` adds an agent's password to that folder, and writes one to hand over

Both use `folder` for what those folders hold, `certificates` for TLS, and `files` to write secrets safely.
"""
