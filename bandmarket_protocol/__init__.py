"""Messages, topics and the connection to the broker. The wire format is public; this package is not.

Read messages.py for what is said, topics.py for where, and connection.py for how it gets there.
"""
