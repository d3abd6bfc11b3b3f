"""The pool's customers, links and routes from CSV files as spreadsheets save them. docs/customers.md has the rules.

`table` finds the header and the rows, and `cells` turns each cell into a key's value. From those, `reading` makes the
tenants, and `networks` the links and routes.
"""
