"""`edgeward up`: a whole network on one machine.

The *source* is what the user asked for. The *plan* completes it into a config, with free `ports`, without
what this machine is `lacking`, and with each site's `pages` sent through the edges or past them. `network`
starts each member as a child process under the `supervisor`, and reports once the `probes` are answered.
"""
