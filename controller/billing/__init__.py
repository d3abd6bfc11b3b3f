"""What tenants owe, added up from the ledger's reservations."""
