"""A grant as it arrives may be in parts, or list a renamed tenant twice. This makes it the one that leases.py keeps."""

from collections.abc import Collection

from msgspec import structs

from bandmarket_protocol.messages import Grant, rows_of
from bandmarket_protocol.sizes import join


class GrantParts:
    """Joins the parts of a large grant. They come in order; if one is lost, none is used until all are sent again."""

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


def without_spare_ids(grant: Grant, hosted: Collection[str]) -> Grant:
    """A renamed tenant may have a row under each of its ids. It is charged once, so only the hosted one is kept."""
    if not grant.renamed or set(grant.renamed.values()).isdisjoint(grant.tenants):
        return grant
    in_use = {new: old for old, new in grant.renamed.items() if old in hosted and new not in hosted}
    spare = (grant.renamed.keys() - in_use.values()) | in_use.keys()
    rows = [row for row, tenant in enumerate(grant.tenants) if tenant not in spare]
    return structs.replace(grant, **rows_of(grant, rows))
