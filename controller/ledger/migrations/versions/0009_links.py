"""Keep what was reserved on each link, and the routes that crossed it."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.create_table(
        "routes",
        sa.Column("pool", sa.String(64), primary_key=True),
        sa.Column("digest", sa.String(32), primary_key=True),
        sa.Column("crossings", sa.Text, nullable=False),
    )
    op.add_column("reservations", sa.Column("link_count", sa.Integer))
    op.add_column("reservations", sa.Column("routes", sa.String(32)))
    op.add_column("reservations", sa.Column("links", sa.LargeBinary))
    op.add_column("reservations", sa.Column("links_realised", sa.LargeBinary))
