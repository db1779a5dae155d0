"""Gets and renews certificates by ACME.

The `schedule` says which name is due. The `keeper` orders it from the `authority`, has the name servers
serve the proof, and puts the result in the vault that edges follow.
"""
