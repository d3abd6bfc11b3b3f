"""Remember what has been stored and what has been counted, so that neither happens twice."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "batches",
        sa.Column("pool", sa.String(64), primary_key=True),
        sa.Column("writer", sa.String(32), nullable=False),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("reported", sa.Text),
    )
    op.create_table(
        "tallies",
        sa.Column("pool", sa.String(64), primary_key=True),
        sa.Column("counted", sa.Text, nullable=False),
    )
