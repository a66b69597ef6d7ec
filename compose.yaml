# A gateway that streams every table in the public schema of a Postgres database.
#
#   export GATEWAY_API_KEY=$(openssl rand -hex 32)
#   docker compose up --build --wait
#   docker compose exec gateway gateway sub cdc:todos --snapshot
#   docker compose exec postgres psql -U postgres -c "INSERT INTO todos (title) VALUES ('hello')"
#
# The console is at http://localhost:8080. Postgres has no port on the host; set
# POSTGRES_PASSWORD before you give it one.

services:
  gateway:
    build: .
    ports:
      - 127.0.0.1:8080:8080
    environment:
      GATEWAY_API_KEY: ${GATEWAY_API_KEY:?set it to a secret, such as the output of openssl rand -hex 32}
      GATEWAY_JWT_SECRET: ${GATEWAY_JWT_SECRET:-}
      GATEWAY_POSTGRES: postgres://postgres@postgres:5432/postgres
      GATEWAY_TABLES: public.*
      PGPASSWORD: ${POSTGRES_PASSWORD:-postgres}
    volumes:
      - log:/data
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped

  postgres:
    image: postgres:18-alpine
    # The second setting keeps a gateway that is stopped for long from filling the disk with WAL.
    command: [postgres, -c, wal_level=logical, -c, max_slot_wal_keep_size=4GB]
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-postgres}
    configs:
      - source: schema
        target: /docker-entrypoint-initdb.d/schema.sql
    volumes:
      - database:/var/lib/postgresql
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres]
      interval: 2s
      retries: 30
    restart: unless-stopped

configs:
  schema:
    content: |
      CREATE TABLE todos (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        title text NOT NULL,
        done boolean NOT NULL DEFAULT false
      );
      ALTER TABLE todos REPLICA IDENTITY FULL;

volumes:
  log:
  database:
