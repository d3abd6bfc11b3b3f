"""What the daemons need in order to run, and nothing of the market. Internal.

A command (`commands`) reads its file (`config`), sets up `logs`, and runs its daemon as a `process`, whose work is
done by `tasks`. Whatever the user can mend is raised as one of the `errors`.
"""
