"""Sets of phases, and of anything else that is numbered from 0, each held in one integer."""

from processbus.support.kernel import kernel

PHASES = 3
NONE, ALL_PHASES = 0, 0b111
LEADING_SHARE = 0.6  # of the largest: a fault on one core shows at half its size in the other two phases


@kernel
def only(member: int) -> int:
    return 1 << member


@kernel
def has(members: int, member: int) -> bool:
    return members >> member & 1 == 1


@kernel
def next_phase(phase: int, steps: int) -> int:
    return (phase + steps) % PHASES


@kernel
def leading_phases(sizes: tuple[float, float, float]) -> int:
    phases, least = NONE, LEADING_SHARE * max(sizes)
    for phase in range(PHASES):
        if sizes[phase] >= least:
            phases |= only(phase)
    return phases


def phase_names(phases: int) -> str:
    return "".join(name for phase, name in enumerate("ABC") if phases >> phase & 1)
