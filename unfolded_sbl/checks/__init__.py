"""Checks that need no true channel: held-out pilots, and what y shows of its noise and its subcarriers."""
