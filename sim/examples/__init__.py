"""Plug-in batteries to run with `--plant FILE.py:FACTORY`, or to copy. Nothing imports them."""
