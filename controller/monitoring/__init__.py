"""What the controller shows of itself. Everything is drawn from a `snapshot` or from the ledger.

server        the HTTP listener: its routes, who may see what, and the status page in `static`
documents     what the API answers; `tenant_list` is its one document that is searched, sorted and paged
metrics       the counters, which the stages add to
gauges        the series that are read off a snapshot at each scrape
notices       what costs somebody money while nothing is failing
matching      finds one of those: an interface on which no tenant's packet matches
links         which links are shown, and how full and how scarce each is
"""
