"""The commands that need no running pool: demo, replay, compare and solve."""
