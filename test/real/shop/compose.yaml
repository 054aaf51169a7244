name: shop
services:
  db:
    image: debian
    user: postgres
    restart: ${DB_RESTART:-on-failure}
    stop_signal: SIGINT
    environment: { PGDATA: /data/db }
    command:
      - sh
      - -c
      - |
        [ -e $$PGDATA/PG_VERSION ] || { initdb -N -A trust && echo 'host all all all trust' >>$$PGDATA/pg_hba.conf; }
        exec postgres -h '*' -k /tmp -c max_connections=${DB_CONNECTIONS:-50}
    healthcheck: { test: [CMD, pg_isready, -h, /tmp], interval: 1s, retries: 60 }
    volumes: [pgdata:/data]
  redis:
    image: debian
    restart: always
    command: redis-server --protected-mode no --dir /data --appendonly yes --appendfsync always
    healthcheck: { test: [CMD, redis-cli, ping], interval: 1s, retries: 60 }
    volumes: [redisdata:/data]
  web:
    image: debian
    restart: always
    command: python3 /app.py
    environment: { GREETING: "${GREETING:-hello}" }
    configs: [{ source: app, target: /app.py }]
  nginx:
    image: debian
    restart: always
    stop_signal: SIGQUIT
    command:
      - sh
      - -c
      - |
        sed "s/.NAMESERVER/$$(awk '/^nameserver/ { print $$2; exit }' /etc/resolv.conf)/" /nginx.conf >/tmp/nginx.conf
        exec nginx -c /tmp/nginx.conf
    configs: [{ source: nginx, target: /nginx.conf }]
configs:
  app: { file: app.py }
  nginx: { file: nginx.conf }
volumes: { pgdata: {}, redisdata: {} }
