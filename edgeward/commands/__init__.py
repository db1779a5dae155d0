"""One module a command, holding a function of the same name.

Commands import what they need inside that function, so that no process pays for another's libraries.
"""
