"""TrueNorth: the cores, their limits, and a simulator that runs them tick by tick."""
