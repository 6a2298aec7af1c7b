"""How much a bay may hold. The compiled relay's structures are sized by these."""

SIDE_NAMES = ("hv", "lv", "tv")
MAX_SIDES, MAX_STREAMS, MAX_STAGES, MAX_ZONES, MAX_INPUTS = len(SIDE_NAMES), 6, 12, 3, 16
