"""Hostnames, serials and addresses: the words that a config is written in."""
