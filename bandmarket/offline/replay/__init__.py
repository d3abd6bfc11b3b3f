"""`bandmarket replay`: what the controller would have reserved on past traffic, beside simple policies."""
