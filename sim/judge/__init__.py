"""Whether the reserve that was sold was really there.

The judge knows the battery's truth and what was sold, and nothing of any controller. It shares no code with one
either, so that the two cannot share a mistake.
"""
