"""Stand-ins for the states that the first release gave as `Literal` types, which are enums."""

from typing import Literal

ReviewState = Literal["open", "accepted", "corrected", "rejected"]
OrderState = Literal["scheduled", "started", "completed", "discontinued", "cancelled"]
