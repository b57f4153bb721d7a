"""What a reader must know before taking a count of infections, or its end, at face value."""

from hivstoch.model.infection import imports
from hivstoch.model.system import System


def _ways_back(system: System) -> list[str]:
    events = imports(system.events, system.infected, system.parameters, system.varying)
    actions = (a for a in system.actions if not set(a.set).isdisjoint(system.infected))
    return [*(f"'{event.name}'" for event in events), *(action.label for action in actions)]


def can_return(system: System) -> bool:
    """Whether infection can be imported, so that zero is not final."""
    return bool(_ways_back(system))


def starts_at_zero(system: System, watch: str) -> bool:
    members = system.watches[watch].members
    is_seeded = any(
        a.at == system.start and not set(a.set).isdisjoint(members) for a in system.actions
    )
    return not is_seeded and not any(system.initial[key] for key in members)


def infection_notes(system: System) -> list[str]:
    if not system.infected:
        return []
    notes = counting_notes(system)
    if causes := _ways_back(system):
        notes.append(
            f"Infection can be imported, by {', '.join(causes[:3])}, so zero is not final. "
            "'Ended' here means the first time at zero."
        )
    if not system.watches["transmission"].members:
        notes.append(
            "No rate of infection rises with the number infected, so there is no transmission, and "
            "it counts as ended from the start. The end of infection may say more."
        )
    elif starts_at_zero(system, "transmission"):
        notes.append(
            "No one can infect at the start, so that is the first time at zero. To ask about an "
            "outbreak that is seeded later, start the run at that time, with its first cases."
        )
    return notes


def counting_notes(system: System) -> list[str]:
    """Births to the infected, or the virus that cells release, count as infections too."""
    counted = [system.events[j] for j in system.counters.get(system.infections or "", ())]
    produced = [
        e.name for e in counted if not e.takes and not e.rate.names.isdisjoint(system.infected)
    ]
    if not produced or not any(event.takes for event in counted):
        return []
    return [
        f"'{produced[0]}' raises the infected total, so it counts as a new infection, and as a "
        "generation of its own in R0. If it is the release of virus, R0 here is the square root of "
        "the usual within-host figure."
    ]
