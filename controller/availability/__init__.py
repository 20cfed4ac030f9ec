"""How much power and energy there is in each direction, and how much of both the reserves need.

Everything that asks "is the reserve there?" uses this package, except the check of a plan and the judge, which are
independent on purpose. Power is in MW and energy in MWh, both at the meter, and each is a magnitude.
"""
