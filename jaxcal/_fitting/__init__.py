"""The steps of the method: the emulator, theta, the discrepancy and the noise."""
