name: bookings
x-app: &app
  build: ./app
  env_file: settings.env
services:
  db:
    image: debian
    user: postgres
    restart: always
    stop_signal: SIGINT
    environment: { PGDATA: /var/lib/postgresql/db }
    command:
      - sh
      - -c
      - |
        [ -e $$PGDATA/PG_VERSION ] || { initdb -N -A trust && echo 'host all all all trust' >>$$PGDATA/pg_hba.conf; }
        exec postgres -h '*' -k /tmp
    healthcheck: { test: [CMD, pg_isready, -h, /tmp], interval: 1s, retries: 60 }
    volumes: [pgdata:/var/lib/postgresql]
  migrate:
    <<: *app
    command: migrate
    depends_on:
      db: { condition: service_healthy }
  web:
    <<: *app
    restart: always
    volumes: [tickets:/app/tickets]
    depends_on:
      migrate: { condition: service_completed_successfully }
  nginx:
    image: debian
    restart: always
    stop_signal: SIGQUIT
    command: nginx -c /site/nginx.conf
    healthcheck: { test: "curl -fs 127.0.0.1/up", interval: 1s, retries: 60 }
    volumes: [./nginx:/site:ro, tickets:/srv/tickets:ro]
    depends_on:
      web: { condition: service_healthy }
    x-orchctl: { domain: bookings.example.com, port: 80 }
  smoke:
    <<: *app
    command: smoke
    x-orchctl: { verify: true }
volumes:
  pgdata: {}
  tickets:
    x-orchctl: { shared: true }
