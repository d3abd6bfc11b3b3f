"""How the commands show their results.

sections       the parts of a result, and their form on a terminal
report         the same parts as an HTML page, with charts
period_rows    the pool's periods as rows of a table
statements     a tenant's statement for a month
"""
