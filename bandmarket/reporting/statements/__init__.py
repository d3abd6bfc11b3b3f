"""A month's statements. `files` writes each tenant's page and CSV; the page is made of `tables` and a `plot`."""
