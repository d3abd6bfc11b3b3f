"""Joins the parts of a grant that was too large for one message."""

from msgspec import structs

from bandmarket_protocol.messages import Grant
from bandmarket_protocol.sizes import join


class GrantParts:
    """Parts come in order. If one is lost, none is used, and the controller's next sending starts afresh."""

    def __init__(self) -> None:
        self._parts: list[Grant] = []

    def whole(self, grant: Grant) -> Grant | None:
        """None until the last part has come."""
        if grant.parts == 1:
            return grant
        if grant.part == 1:
            self._parts = []
        first = self._parts[0] if self._parts else grant
        same_grant = (first.period_start, first.fence, first.parts) == (grant.period_start, grant.fence, grant.parts)
        if same_grant and grant.part == len(self._parts) + 1:
            self._parts.append(grant)
            if grant.part == grant.parts:
                parts, self._parts = self._parts, []
                return structs.replace(join(parts), part=1, parts=1)
        return None
