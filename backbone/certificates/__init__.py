"""How the leader's certificates reach edges (`vault`), and its challenges name servers (`proofs`)."""
