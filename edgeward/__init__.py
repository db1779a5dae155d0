"""The command line.

Each module in `commands` is one *command*. A *member* is one process of a network, chosen from the config by
name (`members`). `local` runs all of them on one machine, and `running` lets other commands find it.
"""
