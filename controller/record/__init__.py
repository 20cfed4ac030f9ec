"""The record of every tick, which proves to a TSO what was held and delivered."""
