"""Messages, topics and the connection to the broker. The wire format is public; this package is not."""
