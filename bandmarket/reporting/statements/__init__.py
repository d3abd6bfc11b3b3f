"""A month's statements. `files` writes them, from a page's `tables` and `plot`, with `period_list` beside each."""
