"""The pool's customers, links and routes from CSV files as spreadsheets save them. docs/customers.md has the rules.

    table       finds the header and the rows, as text
    cells       turns each cell into the value of its column's key
    reading     makes tenants of those values, and `networks` makes links and routes

A faulty cell stops no step. It is noted with its line and column, so that the user can mend them all in one go.
"""
