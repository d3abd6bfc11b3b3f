"""Preparing a Mosquitto (broker.py), and giving customers what they need to join it (customers.py)."""
