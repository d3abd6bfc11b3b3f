"""Messages, topics and the connection to the broker. The wire format is public; this package is not.

what is said         messages.py, in parts by sizes.py, and as JSON Schemas by schemas.py
where                topics.py
how it gets there    broker.py has the settings for a connection.py, which sends its outbox.py through client.py
who is there         presence.py
what it costs        money.py, whose rules both sides bill by
"""
