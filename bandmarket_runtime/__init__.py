"""What both daemons need in order to run: configuration files, logs and signals. Internal."""
