"""`bandmarket demo`: a whole pool on one machine, on a fast clock."""
