"""What makes a link or a route sound. The configuration and the CSV files are held to the same rules."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterable
from unicodedata import normalize

from bandmarket_runtime.wording import listed, quoted

MAX_LINKS = 10_000
MAX_ROUTE_LINKS = 256
MAX_LINK_ID = 128
LEAST_SHARE = 1e-9

_MOST_COMPARED = 1000  # links, in the search for a similar name


def check_link_id(link: str) -> None:
    if not (0 < len(link) <= MAX_LINK_ID and link.isprintable() and link == link.strip()):
        raise ValueError(
            f"link id {quoted(link)} must be 1 to {MAX_LINK_ID} printable characters, with no space at either end"
        )


def check_once_each(links: Iterable[str], place: str) -> None:
    for link, count in Counter(links).items():
        if count > 1:
            raise ValueError(f"link {quoted(link)} is listed {count} times {place}")


def check_share(link: str, share: float) -> None:
    if not LEAST_SHARE <= share <= 1:
        raise ValueError(f"the share on link {quoted(link)} must be above 0 and at most 1, but is {share:.12g}")


def check_route_length(links: int) -> None:
    if links > MAX_ROUTE_LINKS:
        raise ValueError(f"the route is past the limit of {MAX_ROUTE_LINKS} links")


def check_known(link: str, links: Collection[str]) -> None:
    if link in links:
        return
    if not links:
        raise ValueError(f"the route names {quoted(link)}, but there are no links; add [[link]] or pool.links_file")
    near = difflib.get_close_matches(link[:MAX_LINK_ID], links, n=1) if len(links) <= _MOST_COMPARED else []
    hint = f"did you mean {quoted(near[0])}?" if near else f"the links are {listed(list(links), 5)}"
    if near and normalize("NFC", near[0]) == normalize("NFC", link):
        hint = "its accents are encoded in another way than in the list of links, so copy the name from there"
    raise ValueError(f"unknown link {quoted(link)}; {hint}")
