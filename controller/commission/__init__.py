"""`truesoc commission`: move a little power, and see whether the device does what its profile says."""
