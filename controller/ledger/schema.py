"""The tables as they are today. Every change here needs a migration in `migrations/versions`.

Times are milliseconds since the epoch. A period's per-tenant figures are packed into one `columns`
value, so that a period is one row however many tenants there are; `roster` names their order.
"""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    Text,
    UniqueConstraint,
)

metadata = MetaData()

rosters = Table(
    "rosters",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("digest", String(32), primary_key=True),
    Column("tenants", Text, nullable=False),  # a JSON list of ids
)

routes = Table(
    "routes",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("digest", String(32), primary_key=True),
    # A JSON object. For each link in order: [its tenants' rows in the roster, their shares], or null for all in full.
    Column("crossings", Text, nullable=False),
)

plans = Table(
    "plans",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("digest", String(32), primary_key=True),
    Column("tenants", Text, nullable=False),  # a JSON object: the lists of `Plans`, in the roster's order
)

reservations = Table(
    "reservations",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("period_start", BigInteger, primary_key=True),
    Column("period_end", BigInteger, nullable=False),
    Column("status", String(16), nullable=False),
    Column("reason", Text, nullable=False),
    Column("method", String(16), nullable=False),
    Column("reserved_mbps", Double, nullable=False),
    Column("unpooled_mbps", Double, nullable=False),
    Column("forecast_mbps", Double, nullable=False),
    Column("realised_mbps", Double),
    Column("unit_cost", Double, nullable=False),
    Column("epsilon", Double, nullable=False),
    Column("theta", Double, nullable=False),
    Column("scarcity_price", Double, nullable=False),
    Column("capacity_mbps", Double),
    Column("gap", Double),
    Column("gaps", Text, nullable=False),  # a JSON list
    Column("step", Double, nullable=False),
    Column("exchanges", Integer, nullable=False),
    Column("round_seconds", Double, nullable=False),
    Column("fence", BigInteger, nullable=False),
    Column("committed_at", BigInteger, nullable=False),
    Column("roster", String(32), nullable=False),
    # little-endian float64, one run per column: portion, price, mean, sd, silent periods, basis, rate.
    # A row from schema 0001 has no rate.
    Column("columns", LargeBinary, nullable=False),
    Column("undelivered_mbps", Double),
    Column("short_tenants", Integer),
    # little-endian float32: demand, how it is known, delivered, throttled. It is kept here because it must last as
    # long as the charges that it explains, and `demand` is pruned sooner.
    Column("delivery", LargeBinary),
    Column("currency", String(3)),
    # Each of these is little-endian float64, and is null where it would say nothing:
    Column("list_prices", LargeBinary),  # null if every price is β + λ times the same gradient
    Column("monthly_fees", LargeBinary),
    Column("last_answers", LargeBinary),  # the columns of `LastAnswers`
    # The figures of `Hearing`. They are null in a period from before schema 0007.
    Column("online_tenants", Integer),
    Column("heard_tenants", Integer),
    Column("heard_share", Double),
    # 0 in a pool without `[[link]]`, and null in a period from before schema 0009. The next three are then null.
    Column("link_count", Integer),
    Column("routes", String(32)),
    # little-endian float64, one run per link: K, λ, θ, β, capacity (NaN for none), forecast
    Column("links", LargeBinary),
    Column("links_realised", LargeBinary),  # little-endian float64, NaN for a link on which nothing was measured
    Column("plans", String(32)),  # null in a period from before schema 0010
)

demand = Table(
    "demand",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("period_length", BigInteger, primary_key=True),
    Column("period_start", BigInteger, primary_key=True),
    Column("roster", String(32), nullable=False),
    # little-endian float32, one run per column: mean, peak, samples and, if any was throttled, their number and sum
    Column("columns", LargeBinary, nullable=False),
    # little-endian float32: the columns of `ShaperTotals`
    Column("shaper", LargeBinary),
    Column("revision", BigInteger),  # of its last notable change; each is higher than all before it in the pool
    Index("demand_revision", "pool", "revision", "period_length", "period_start"),
)

forecasters = Table(
    "forecasters",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("learnt_until", BigInteger, nullable=False),
    Column("state", LargeBinary, nullable=False),  # only a cache: `demand` can rebuild it
    Column("revision", BigInteger),  # of the demand that it has learnt
)

# The rest of a large state, whose beginning is in `forecasters`.
forecaster_parts = Table(
    "forecaster_parts",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("number", Integer, primary_key=True),  # from 1
    Column("part", LargeBinary, nullable=False),
)

bookings = Table(
    "bookings",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("tenant", String(128), primary_key=True),
    Column("id", String(64), primary_key=True),
    Column("mbps", Double, nullable=False),  # as booked; the bound in force may be lower
    Column("starts_at", BigInteger, nullable=False),
    Column("ends_at", BigInteger, nullable=False),
    Column("cancelled", Boolean, nullable=False),
)

# The last batch of samples that was added to `demand`.
batches = Table(
    "batches",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("writer", String(32), nullable=False),  # random, and new for each term
    Column("number", BigInteger, nullable=False),
    Column("reported", Text),  # a JSON object: the time of each tenant's latest stored report, in seconds
)

# What the leaders' counters have counted of the latest periods.
tallies = Table(
    "tallies",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("counted", Text, nullable=False),  # a JSON object: a `Score` for each period's start
)

leaders = Table(
    "leaders",
    metadata,
    Column("pool", String(64), primary_key=True),
    Column("fence", BigInteger, nullable=False),
    Column("expires_at", BigInteger, nullable=False),
    UniqueConstraint("pool", "fence", name="leaders_fence"),
)
