"""What planners need beyond the paper's model, one component a file.

With all of them a supply's second stage is still a flow network, and no solver knows about any of them.
"""

from epistock.model.medical.components.budget import Budget
from epistock.model.medical.components.lead_times import LeadTimes
from epistock.model.medical.components.lending import Lending
from epistock.model.medical.components.packs import Packs
from epistock.model.medical.components.salvage import Salvage
from epistock.model.medical.components.service_levels import ServiceLevels
from epistock.model.medical.components.starting_state import StartingState
from epistock.model.medical.components.warehouses import Warehouses
from epistock.model.medical.terms import Component, Given

COMPONENTS: list[Component] = [
    StartingState(),
    LeadTimes(),
    Warehouses(),
    Lending(),
    Salvage(),
    Packs(),
    Budget(),
    ServiceLevels(),
]


def components_of(given: Given) -> list[Component]:
    """The components that a problem uses."""
    return [component for component in COMPONENTS if component.is_used(given)]
