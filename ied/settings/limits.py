"""How much a bay may hold. The compiled relay's structures are sized by these."""

MAX_WINDINGS, MAX_SIDES, MAX_STREAMS = 3, 6, 12
MAX_STAGES, MAX_LEVELS, MAX_ZONES = 12, 4, 3  # of overcurrent; of a voltage or frequency function; of distance
MAX_INPUTS, MAX_OUTPUTS, MAX_OUTPUT_SIGNALS, MAX_GROUPS = 16, 4, 32, 8
MAX_RESULTS, MAX_STEPS = 16, 256  # of the logic; a step is a name or an operator
