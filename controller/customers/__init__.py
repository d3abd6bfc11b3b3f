"""The customer list from `pool.tenants_file`, a CSV file as spreadsheets save it. docs/customers.md has its rules.

`table` finds the header and the rows, `cells` turns each cell into a key's value, and `reading` makes the tenants.
"""
