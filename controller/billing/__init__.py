"""What tenants owe and what they received, read from the ledger. docs/billing.md has the rules.

bills       adds up each period's charges, credits and fees
itemised    sorts a bill's periods by tenant, for statements
history     lists the periods of one tenant, or of one link
"""
