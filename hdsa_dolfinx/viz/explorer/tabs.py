"""What each browser tab has chosen, and has been sent."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field

from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.explorer.session import Choices

# A closed tab says nothing, so the least recently used ones are dropped.
_MOST_TABS = 8


@dataclass
class Tab:
    """One tab.

    Attributes:
        sent: Its page, as it was last drawn.
        revision: That of the shared values at the time.
        typed: The text of the box whose value is being solved for.
        error: Why its last action failed.
        refused: Whether that was a change of a value, and has not yet held up Export or Done.
        wanted: ``"export"`` or ``"finish"``, while that waits for a solve.
    """

    choices: Choices
    sent: Json = field(default_factory=dict)
    revision: int = -1
    typed: dict[str, str] = field(default_factory=dict)
    error: str = ""
    refused: bool = False
    wanted: str = ""

    def want(self, action: str) -> None:
        """Ask to export or to finish, once the last change has been solved."""
        if action not in ("export", "finish"):
            raise ValueError(f"The page cannot wait to {action!r}")
        self.wanted = action

    def settle(self) -> Json:
        """Tell the page to do what it waited for, unless the user's last value was refused."""
        wanted, self.wanted = self.wanted, ""
        if wanted and self.refused:
            self.refused = False
            self.error = f"{self.error.rstrip('.')}. Press again to go on with the values shown."
            return {}
        return {"next": wanted} if wanted else {}

    def unsent(self, drawing: Json) -> Json:
        """Return the entries that the tab lacks, and note that it has them."""
        changed = {k: v for k, v in drawing.items() if k not in self.sent or self.sent[k] != v}
        self.sent |= changed
        return changed


class Tabs:
    """The tabs by their keys. A new one opens on the last one's view, so a reload keeps it."""

    def __init__(self, choices: Choices) -> None:
        self._first = choices
        self._tabs: dict[str, Tab] = {}

    def __iter__(self) -> Iterator[Tab]:
        return iter(self._tabs.values())

    def get(self, key: str) -> Tab:
        """Return a tab, which becomes the most recently used."""
        last = next((each.choices for each in reversed(self._tabs.values())), self._first)
        tab = self._tabs.pop(key) if key in self._tabs else Tab(dataclasses.replace(last))
        self._tabs[key] = tab
        if len(self._tabs) > _MOST_TABS:
            del self._tabs[next(iter(self._tabs))]
        return tab
