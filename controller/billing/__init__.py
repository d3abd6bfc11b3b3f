"""What tenants owe and what they received, read from the ledger: `bills` adds up, and `tenant_periods` itemises."""
