"""What tenants owe and what they received, read from the ledger.

`billed_periods` puts a period in a bill's terms, with its `credits`. `bills` adds those up, `month_so_far` keeps such a
sum current, and `itemised` sorts them by tenant for statements. `tenant_periods` lists one tenant's history.
"""
