"""What each release promised, and tests that today's code keeps it. docs/releases.md is the manual.

A folder named after a commit holds what `record` saw that release do, and the inputs that it was given. A test
makes the same observation of today's code, on that folder's inputs, and `comparing` lists what has broken.

    interfaces   Python names, commands and configuration keys
    outputs      what the commands print, and what a running controller serves and sends
    ledgers      a ledger's writing, restoring and carrying on
    billed       two pools that use all that a ledger stores, one of them a network, and their agent's record
    messages     the MQTT messages, recorded and played back to either side
"""
