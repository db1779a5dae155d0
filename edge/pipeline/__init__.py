"""The way of a request through the edge. `steps` lists it; start there.

A `Fetch` gets a response's head for everyone who wants the URL. If it may be stored, a `Fill` receives the
body, and each client's `BodyReader` follows it or reads what is stored. `delivery` turns an entry into one
client's response, and `presenter` adds the edge's own fields. `hits` is the short cut past all of that.
"""
