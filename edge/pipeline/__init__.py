"""The way of a request through the edge. `steps` lists it; start there.

An `Exchange` is one request and the response to it. A `Lookup` answers it from the cache or waits for a `Fetch`,
which gets a response's head for everyone who wants the URL. If that may be stored, a `Fill` receives the body, and
each client's `BodyReader` follows it or reads what is stored. If not, a `Relay` hands it on. `delivery` turns an
entry into one client's response, and `presenter` adds the edge's own fields.

All of them are plain calls until one must wait, and go on from a callback. Only a new connection, an upload, and
work for a thread or for a missing slice take a task.
"""
