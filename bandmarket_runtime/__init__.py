"""What the daemons need in order to run, and nothing of the market. Internal.

    a command     commands.py has the options that both share, checks.py their `check`, and tables.py their tables
    its file      config.py reads it, and endpoints.py the addresses, secrets and certificates that it names
    its daemon    process.py has the signals and systemd, tasks.py the work beside it, and logs.py the log
    outside       hooks.py runs an operator's own programs

Whatever the user can mend is raised as the `UserError` of errors.py. arrays.py names the arrays that all pass around.
"""
