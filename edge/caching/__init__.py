"""The rules of a shared cache, as pure functions. Bare section numbers are RFC 9111's."""
