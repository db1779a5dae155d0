"""A site's rules, made ready for requests.

`facts` finds which conditions a request meets, and `rulebook` turns those and its path into a *ruling*: the `Policy`
for the cache, and the `Actions` for everything else. `limits` and `passwords` keep the state that two actions need.
"""
