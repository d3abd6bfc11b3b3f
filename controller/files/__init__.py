"""A user's CSV file, whether a customer list or a trace: `text` decodes it, and `numbers` reads its cells."""
