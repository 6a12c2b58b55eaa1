"""Users' simulators, made into checked functions of a parameter vector."""
