"""`edgeward up`: a whole network on one machine.

The *source* is what the user asked for. The *plan* completes it into a config, with free `ports`. `network`
starts each member as a child process under the `supervisor`, and reports once the `probes` are answered.
"""
